void add_product(int64_t slices, const int64_t *starts, const int32_t *rows, const int32_t *columns,
                 const double *values, const double *x, double *y) {
  for (int64_t s = 0; s < slices; s++) {
    double sums[4] = {0, 0, 0, 0};
    for (int64_t k = starts[s]; k < starts[s + 1]; k += 4)
      for (int r = 0; r < 4; r++) sums[r] += values[k + r] * x[columns[k + r]];
    for (int r = 0; r < 4; r++) y[rows[4 * s + r]] += sums[r];
  }
}
