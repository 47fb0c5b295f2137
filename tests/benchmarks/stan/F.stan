// C.stan with unequal intervals and transients. Only an animal caught once can be a transient.
data {
  int K;                  // intervals
  vector[K] length;
  vector[K] caught;
  vector[K] missed;
  int N;
  vector[N] z;
  vector[N] once;
  array[K] int gone;      // how many were last caught before the end of each interval
  real residents;         // animals caught again
  int S;                  // intervals that an animal is known to have survived
  array[S] int interval;
  matrix[S, 1] z_survivor;
}
transformed data {
  vector[S] length_survived = length[interval];
  vector[S] z_survived = z_survivor[ : , 1];
}
parameters {
  vector<lower=0, upper=1>[K - 1] phi_free;
  vector<lower=0, upper=1>[K - 1] p_free;
  // As in B.stan. The last interval is 1.
  real<lower=0, upper=1> product;
  real<lower=0, upper=1> share;
  real<lower=0, upper=1> tau;
  real slope;
}
transformed parameters {
  vector[K] phi = append_row(phi_free, product ^ share);
  vector[K] p = append_row(p_free, product ^ (1 - share));
}
model {
  vector[K] a = logit(phi);
  vector[gone[K]] against = exp(-slope * z[1:gone[K]]);
  vector[gone[K]] seen = rep_vector(0, gone[K]);
  slope ~ std_normal();
  target += log(-log(product));
  target += dot_product(length_survived, log_inv_logit(a[interval] + slope * z_survived));
  target += dot_product(caught, log(p)) + dot_product(missed, log1m(p)) + residents * log1m(tau);
  for (s in 1:K) {
    int t = K + 1 - s;
    int n = gone[t];
    seen[1:n] = exp(-length[t] * log1p(exp(-a[t]) * against[1:n])) .* fma(1 - p[t], seen[1:n], p[t]);
  }
  target += sum(log1m(seen .* (1 - tau * once[1:gone[K]])));
}
