/* Adds A x to y. Slice s holds four rows of A, named in rows from 4 s on. Their entries lie
   interleaved from starts[s] to starts[s + 1], with zeros where a row is shorter than the others. */
void add_product(int64_t slices, const int64_t *starts, const int32_t *rows, const int32_t *columns,
                 const double *values, const double *x, double *y);
