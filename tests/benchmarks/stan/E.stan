// Jolly-Seber on sufficient statistics, given capture at least once. That is the marginal
// likelihood under a prior of 1/N, and the number never caught is then negative binomial.
data {
  int K;                  // intervals
  vector[K] caught;
  vector[K] missed;
  vector[K] never;
  vector[K + 1] unmarked; // first captures
}
transformed data {
  real n = sum(unmarked);
  real recaptures = sum(caught);
  real misses = sum(missed);
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=0, upper=1> p;
  simplex[K + 1] shares;
}
transformed parameters {
  vector[K + 1] first;
  first[1] = shares[1] * p;
  for (t in 1:K) first[t + 1] = first[t] * (1 - p) * phi + shares[t + 1] * p;
}
model {
  vector[K + 1] chi;
  chi[K + 1] = 1;
  for (s in 1:K) chi[K + 1 - s] = 1 - phi * (1 - (1 - p) * chi[K + 2 - s]);
  target += dot_product(unmarked, log(first)) - n * log(sum(first));
  target += (recaptures + misses) * log(phi) + recaptures * log(p) + misses * log1m(p)
            + dot_product(never, log(chi[1:K]));
}
generated quantities {
  vector[K] entry = shares[2:];
  real N_super = n + neg_binomial_rng(n, sum(first) / (1 - sum(first)));
}
