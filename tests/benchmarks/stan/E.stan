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
  int uncaught = neg_binomial_rng(n, sum(first) / (1 - sum(first)));
  real N_super = n + uncaught;
  vector[K + 1] N;
  vector[K] B;
  {
    // The unmarked, backwards from when each was first caught, or last alive if it never was.
    vector[K + 1] leaves = first .* append_row(rep_vector(1 - phi, K), 1);
    array[K + 1] int last_alive = multinomial_rng(leaves / sum(leaves), uncaught);
    vector[K + 1] chi = rep_vector(1, K + 1);
    int alive = 0;
    for (s in 0:K) {
      int t = K + 1 - s;
      alive += to_int(unmarked[t]) + last_alive[t];
      N[t] = alive;
      if (t > 1) {
        int entered = binomial_rng(alive, shares[t] * p / first[t]);
        B[t - 1] = entered;
        alive -= entered;
        chi[t - 1] = 1 - phi * (1 - (1 - p) * chi[t]);
      }
    }
    // The marked: those known to be alive, and forwards from each last capture.
    alive = 0;
    for (t in 1:K) {
      alive = binomial_rng(alive + to_int(never[t]), phi * (1 - p) * chi[t + 1] / chi[t]);
      N[t + 1] += alive + caught[t] + missed[t];
    }
  }
}
