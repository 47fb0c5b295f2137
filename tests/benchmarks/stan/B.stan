// Survival and detection by time, on the column and row totals of the m-array.
data {
  int K;                  // intervals
  vector[K] caught;       // known to have survived the interval, and caught at its end
  vector[K] missed;       // known to have survived it, and missed
  vector[K] never;        // released at its start and never seen again
}
parameters {
  vector<lower=0, upper=1>[K - 1] phi_free;
  vector<lower=0, upper=1>[K - 1] p_free;
  // The last phi and p lie on a ridge. These coordinates straighten it and keep both uniform.
  real<lower=0, upper=1> product;
  real<lower=0, upper=1> share;
}
transformed parameters {
  vector[K] phi = append_row(phi_free, product ^ share);
  vector[K] p = append_row(p_free, product ^ (1 - share));
}
model {
  vector[K + 1] chi;
  chi[K + 1] = 1;
  for (s in 1:K) {
    int t = K + 1 - s;
    chi[t] = 1 - phi[t] * (1 - (1 - p[t]) * chi[t + 1]);
  }
  target += log(-log(product));
  target += dot_product(caught + missed, log(phi)) + dot_product(caught, log(p))
            + dot_product(missed, log1m(p)) + dot_product(never, log(chi[1:K]));
}
