// Model Mth with two classes, on sufficient statistics and given capture at least once. That is
// the likelihood with N summed out under a prior of 1/N.
data {
  int T;
  vector[T] caught;      // on each occasion
  vector[T] frequencies; // animals caught once, twice and so on
}
transformed data {
  real n = sum(frequencies);
  vector[T] times = linspaced_vector(T, 1, T);
  // Each occasion and each class adds a normal effect of variance 1.445.
  matrix[T, T] root = cholesky_decompose(add_diag(rep_matrix(0.7225, T, T), 1.445));
}
parameters {
  vector[T] middle;      // of the two classes' logits
  real<lower=0> gap;
  simplex[2] pi;
}
transformed parameters {
  real low = log(pi[1]) - sum(log1p_exp(middle - gap / 2));
  real high = log(pi[2]) - sum(log1p_exp(middle + gap / 2));
  real missed = exp(low) + exp(high);
}
model {
  middle ~ multi_normal_cholesky(zeros_vector(T), root);
  gap ~ normal(0, 1.7);
  target += dot_product(caught, middle) - n * log1m(missed)
            + dot_product(frequencies, log(exp(low - times * gap / 2) + exp(high + times * gap / 2)));
}
generated quantities {
  vector[2 * T] p = inv_logit(append_row(middle - gap / 2, middle + gap / 2));
  real N = n + neg_binomial_rng(n, (1 - missed) / missed);
}
