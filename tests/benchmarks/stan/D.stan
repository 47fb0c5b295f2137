// The forward algorithm over the number of young alive, for all distinct broods at once.
data {
  int N;
  int K;                     // intervals
  int M;                     // the largest brood
  array[K] int period;
  matrix[N, M + 1] start;    // 1 in the column of the number hatched
  array[K, N] int code;      // the count plus 1, or M + 2 if the brood was not sampled
  vector[N] freq;
}
parameters {
  vector<lower=0, upper=1>[2] phi;
  real<lower=0, upper=1> p;
}
model {
  array[2] matrix[M + 1, M + 1] survive = rep_array(rep_matrix(0, M + 1, M + 1), 2);
  matrix[M + 2, M + 1] detect = append_row(rep_matrix(0, M + 1, M + 1), ones_row_vector(M + 1));
  for (n in 0:M) {
    for (k in 0:n) {
      detect[k + 1, n + 1] = choose(n, k) * p ^ k * (1 - p) ^ (n - k);
      for (j in 1:2) survive[j, n + 1, k + 1] = choose(n, k) * phi[j] ^ k * (1 - phi[j]) ^ (n - k);
    }
  }
  // A month of counts cannot underflow, so nothing is rescaled.
  matrix[N, M + 1] forward = (start * survive[period[1]]) .* detect[code[1]];
  for (t in 2:K) forward = (forward * survive[period[t]]) .* detect[code[t]];
  target += dot_product(freq, log(forward * ones_vector(M + 1)));
}
