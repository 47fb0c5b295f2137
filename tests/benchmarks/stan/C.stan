// Survival by time and weight. Up to its last capture an animal is known to be alive; the chance of
// never seeing it again is vectorised over the animals, which are sorted by last capture.
data {
  int K;                  // intervals
  vector[K] caught;
  vector[K] missed;
  int N;
  vector[N] z;
  array[K] int gone;      // how many were last caught before the end of each interval
  int S;                  // intervals that an animal is known to have survived
  array[S] int interval;
  matrix[S, 1] z_survivor;
}
transformed data {
  array[S] int ones = rep_array(1, S);
}
parameters {
  vector<lower=0, upper=1>[K - 1] phi_free;
  vector<lower=0, upper=1>[K - 1] p_free;
  // As in B.stan.
  real<lower=0, upper=1> product;
  real<lower=0, upper=1> share;
  real slope;
}
transformed parameters {
  vector[K] phi = append_row(phi_free, product ^ share);
  vector[K] p = append_row(p_free, product ^ (1 - share));
}
model {
  vector[K] a = logit(phi);
  vector[gone[K]] shift = slope * z[1:gone[K]];
  vector[gone[K]] seen = rep_vector(0, gone[K]);
  slope ~ std_normal();
  target += log(-log(product));
  ones ~ bernoulli_logit_glm(z_survivor, a[interval], [slope]');
  target += dot_product(caught, log(p)) + dot_product(missed, log1m(p));
  for (s in 1:K) {
    int t = K + 1 - s;
    int n = gone[t];
    seen[1:n] = inv_logit(a[t] + shift[1:n]) .* fma(1 - p[t], seen[1:n], p[t]);
  }
  target += sum(log1m(seen));
}
