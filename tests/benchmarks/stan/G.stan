// Three states, with survival by state and weight. The forward algorithm is vectorised over the
// animals, which are sorted by first capture.
data {
  int K;                          // intervals
  int N;
  vector[N] z;
  array[K] int marked;            // how many were first caught before the end of each interval
  matrix[N, 3] start;
  array[K] matrix[N, 3] fits;     // 1 for the states that agree with what ends each interval
  array[K] vector[N] missed;
  array[K] vector[N] gone;        // 1 after the last capture
  vector[3] caught;               // recaptures in each state
}
transformed data {
  vector[3] ones = rep_vector(1, 3);
  vector[N] all_animals = rep_vector(1, N);
  matrix[N, 3] zs = rep_matrix(z, 3);
}
parameters {
  vector<lower=0, upper=1>[3] phi;
  vector<lower=0, upper=1>[3] p;
  simplex[7] shares;              // their ratios to the last are the odds of moving
  real slope;
}
transformed parameters {
  matrix[3, 3] move = [[shares[7], shares[1], shares[2]],
                       [shares[3], shares[7], shares[4]],
                       [shares[5], shares[6], shares[7]]];
  move = diag_pre_multiply(1 ./ (move * ones), move);
}
model {
  matrix[N, 3] survival = inv_logit(slope * zs + all_animals * logit(phi)');
  matrix[N, 3] alpha = start;
  vector[N] dead = rep_vector(0, N);
  slope ~ std_normal();
  for (t in 1:K) {
    int n = marked[t];
    matrix[n, 3] alive = alpha[1:n] .* survival[1:n];
    dead[1:n] += gone[t, 1:n] .* ((alpha[1:n] - alive) * ones);
    alpha[1:n] = (alive * move) .* (fits[t, 1:n] - missed[t, 1:n] * p');
  }
  target += sum(log(dead + alpha * ones)) + dot_product(caught, log(p));
}
generated quantities {
  vector[6] psi = [move[1, 2], move[1, 3], move[2, 1], move[2, 3], move[3, 1], move[3, 2]]';
}
