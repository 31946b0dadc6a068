/* The loops of matrix assembly. They allocate nothing, check nothing, and know nothing of MPI.
   A node is a block of dofs. */

/* Element tensors, and where they go: see Part in parts.py. */
typedef struct {
  int64_t count;
  int height, width; /* the nodes of a tensor's rows and columns */
  const int32_t *rows, *columns;
  const double *values;
  int64_t size;      /* the step in values from one tensor to the next */
  uintptr_t kernel;
  int sides, stride; /* the cells of an entity, and the numbers that it has for each */
  const int32_t *entities;
  const double *constants;
  const uint8_t *permutations;
} Part;

typedef struct {
  int nodes, facets; /* of a cell */
  const int32_t *cells;
  const double *x;
} Mesh;

/* Block row i has the blocks from offsets[i] to offsets[i + 1], with ascending indices. */
typedef struct {
  int64_t count;
  int tall, wide; /* the shape of a block */
  const int64_t *offsets;
  const int32_t *indices;
  double *blocks;
} Matrix;

/* Lists the tensors that have column j, in members from starts[j] to starts[j + 1].
   starts needs room for columns + 2 numbers. */
void invert(const Part *part, int32_t columns, int64_t *starts, int32_t *members);

/* Advances ends[i] for each distinct column of row i, and writes the column there unless indices
   is null. last must be -1 for each row. */
void connect_rows(const Part *parts, int count, int64_t *const *starts, int32_t *const *members,
                  int32_t columns, int32_t *last, int64_t *ends, int32_t *indices);

/* Adds the tensors to a matrix that has room for them. scratch must hold one. */
void add(const Part *part, const Mesh *mesh, const Matrix *matrix, double *scratch);

/* The sum of the magnitudes in each row. */
void magnitudes(const Matrix *matrix, double *sums);

/* The kept block rows in compressed rows. Block column j becomes numbers[j], or is left out if
   that is negative. With null values, only the offsets are written. */
void expand(const Matrix *matrix, const uint8_t *kept, const int32_t *numbers, int64_t *offsets,
            int32_t *indices, double *values);
