// Recruitment at ages 3 to 5, with transients and trap dependence, on three m-arrays.
// Row i is the release in year i; column j the recapture in year j + 1; the last column is never.
functions {
  // The log-likelihood of one release, less a constant.
  real release(vector cells, data vector counts, real never) {
    return dot_product(counts, log(cells)) + never * log1m(sum(cells));
  }
}
data {
  matrix[10, 11] young;
  matrix[10, 11] fresh;
  matrix[10, 11] marked;
}
transformed data {
  matrix[10, 11] adults = fresh + marked;
  vector[10] fresh_returns = fresh[:, 1:10] * rep_vector(1, 10);
}
parameters {
  vector<lower=0, upper=1>[8] phi_young;
  vector<lower=0, upper=1>[10] phi;
  vector<lower=0, upper=1>[9] tau;
  vector<lower=0, upper=1>[9] p;
  real<lower=0, upper=1> p_missed;
  vector<lower=0, upper=1>[2] alpha;
}
model {
  vector[10] p_seen = append_row(p, 1);
  vector[10] resident = append_row(1, 1 - tau);
  vector[10] found = phi * p_missed;
  vector[10] hidden = phi - found;
  vector[8] first_seen;  // by age from 3, for a bird that is alive
  {
    vector[3] start = [alpha[1], (1 - alpha[1]) * alpha[2], (1 - alpha[1]) * (1 - alpha[2])]';
    real breeding = 0;
    for (a in 1:8) {
      if (a <= 3) breeding += start[a];
      first_seen[a] = breeding * p_missed;
      breeding -= first_seen[a];
    }
  }
  for (i in 1:10) {
    vector[11 - i] cells;
    cells[1] = phi[i] * p_seen[i];
    real unseen = phi[i] - cells[1];
    for (j in (i + 1):10) {
      cells[j - i + 1] = unseen * found[j];
      unseen *= hidden[j];
    }
    target += release(cells, adults[i, i:10]', marked[i, 11])
              + fresh[i, 11] * log1m(resident[i] * sum(cells));
  }
  target += dot_product(fresh_returns, log(resident));
  for (i in 1:8) {
    vector[9 - i] alive;
    alive[1] = phi_young[i];
    for (a in 2:(9 - i)) alive[a] = alive[a - 1] * phi[i + a + 1];
    target += release(alive .* first_seen[1:(9 - i)], young[i, (i + 2):10]', young[i, 11]);
  }
}
