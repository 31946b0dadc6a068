/* The loops of multigrid for solids. They allocate nothing, check nothing, and know nothing of MPI.
   A node has 3 dofs, its displacement, or 6, with its rotation. */

/* Half of a symmetric matrix. Block row i has the blocks from offsets[i] to offsets[i + 1], with
   ascending indices: the owned nodes below i, then i itself at diagonals[i], then any ghosts. */
typedef struct {
  int32_t count, size; /* the owned nodes, and the dofs of each */
  const int64_t *offsets, *diagonals;
  const int32_t *indices;
  double *blocks;
} Half;

/* Node i is part of the rigid body labels[i], and lies at arms[i] from its centre. Each of its dofs
   follows that body by the factor in weights. */
typedef struct {
  const int32_t *labels;
  const double *arms, *weights;
} Bodies;

/* Compressed rows, with full blocks of 3 by 3 and ascending columns. */
typedef struct {
  const int64_t *starts;
  const int32_t *columns;
  const double *values;
} Rows;

/* The arrays of a Half, from its owned columns and those of others, which may be null. A ghost gets
   the index -1 less its global number. */
void halve(int32_t count, const Rows *own, const Rows *others, int64_t *offsets, int32_t *indices,
           double *blocks);

/* The inverses of the diagonal blocks, after their own diagonals have grown by a share. */
void invert(const Half *a, double share, double *inverses);

/* y = A x. */
void multiply(const Half *a, const double *x, double *y);

/* A damped Gauss-Seidel sweep from x = 0, and its residual r, with all ghosts taken for 0. */
void forward(const Half *a, const double *inverses, const double *damping, const double *b,
             double *x, double *r);

/* The transposed sweep, from the present x. It overwrites b. */
void backward(const Half *a, const double *inverses, const double *damping, double *b, double *x);

/* Takes the product with the ghosts of x from r. */
void subtract_ghosts(const Half *a, const double *x, double *r);

/* Labels the nodes of a symmetric graph with aggregates, and returns how many there are. Each starts
   as a node and its free neighbours by links above threshold: if whole, only where all are free. */
int32_t aggregate(int32_t count, const int64_t *offsets, const int32_t *indices,
                  const double *strengths, double threshold, int whole, int32_t *labels);

/* With P from the motions of the bodies to those of the nodes: coarse += P^T r. */
void gather(const Half *a, const Bodies *p, const double *r, double *coarse);

/* x += P coarse. */
void spread(const Half *a, const Bodies *p, const double *coarse, double *x);

/* coarse += P^T A P, where the diagonal of A has grown by a share. coarse must have room. */
void project(const Half *a, const Bodies *p, double share, const Half *coarse);
