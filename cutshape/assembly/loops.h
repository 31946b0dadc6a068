/* The loops of assembly. They allocate nothing, check nothing, and know nothing of MPI.
   A node is a block of dofs. Integral and Part are described in parts.py. */

typedef struct {
  int nodes, size; /* of a cell, and the dofs of a node */
  const int32_t *cells;
  double *values;
  int offset; /* where a kernel on cells expects it among the coefficients */
} Field;

typedef struct {
  uintptr_t kernel;
  int64_t count;
  int sides, stride; /* the cells of an entity, and the numbers that it has for each */
  const int32_t *entities;
  Field geometry;
  int fields;
  const Field *coefficients;
  double *packed; /* room for the coefficients of one entity */
  const double *constants;
  int facets; /* of a cell */
  const uint8_t *permutations;
} Integral;

typedef struct {
  int64_t count;
  int height, width; /* the nodes of a tensor's rows and columns */
  const int32_t *rows, *columns;
  const Integral *integral;
  const double *tensors;
} Part;

/* Block row i has the blocks from offsets[i] to offsets[i + 1], with ascending indices. */
typedef struct {
  int64_t count;
  int tall, wide; /* the shape of a block */
  const int64_t *offsets;
  const int32_t *indices;
  double *blocks;
} Matrix;

double integrate(const Integral *integral);

/* Adds the integral of a linear form to a field. scratch must hold a tensor. */
void add_vector(const Integral *integral, const Field *field, double *scratch);

/* Lists the tensors that have column j, in members from starts[j] to starts[j + 1].
   starts needs room for columns + 2 numbers. */
void invert(const Part *part, int32_t columns, int64_t *starts, int32_t *members);

/* Advances ends[i] for each distinct column of row i, and writes the column there unless indices
   is null. last must be -1 for each row. */
void connect_rows(const Part *parts, int count, int64_t *const *starts, int32_t *const *members,
                  int32_t columns, int32_t *last, int64_t *ends, int32_t *indices);

/* Adds the tensors to a matrix that has room for them. scratch must hold a tensor, and places
   height * width + 3 numbers. */
void add_matrix(const Part *part, const Matrix *matrix, double *scratch, int64_t *places);

/* The sum of the magnitudes in each row. */
void magnitudes(const Matrix *matrix, double *sums);

/* Adds the product with a table of some columns to result. */
void multiply(const Matrix *matrix, int columns, const double *table, double *result);

/* The kept block rows in compressed rows. Block column j becomes numbers[j], or is left out if
   that is negative. With null values, only the offsets are written. values may be the matrix's
   own blocks. row must hold any block row. */
void expand(const Matrix *matrix, const uint8_t *kept, const int32_t *numbers, int64_t *offsets,
            int32_t *indices, double *values, double *row);
