/* The loops of multigrid for solids, which sweeps.h describes. */

#include <string.h>

/* Loops are inlined for each size of a node, so that it is a constant. */
#define INLINE static inline __attribute__((always_inline)) void
#define BY_SIZE(loop, ...) (a->size == 3 ? loop(3, a, __VA_ARGS__) : loop(6, a, __VA_ARGS__))
#define EACH(i, n) for (int i = 0; i < (n); i++)

void halve(int32_t count, const Rows *own, const Rows *others, int64_t *offsets, int32_t *indices,
           double *blocks) {
  int64_t next = offsets[0] = 0;
  for (int64_t i = 0; i < count; offsets[++i] = next)
    EACH(ghostly, others ? 2 : 1) {
      const Rows *rows = ghostly ? others : own;
      const int64_t begin = rows->starts[3 * i], length = rows->starts[3 * i + 1] - begin;
      for (int64_t k = begin; k < begin + length; k += 3, next++) {
        const int32_t j = rows->columns[k] / 3;
        if (!ghostly && j > i)
          break;
        indices[next] = ghostly ? -1 - j : j;
        EACH(r, 3) EACH(c, 3) blocks[9 * next + 3 * r + c] = rows->values[k + r * length + c];
      }
    }
}

INLINE invert_blocks(const int n, const Half *a, double share, double *inverses) {
  for (int64_t i = 0; i < a->count; i++) {
    double *m = memcpy(inverses + i * n * n, a->blocks + a->diagonals[i] * n * n, sizeof *m * n * n);
    EACH(p, n) m[p * n + p] *= 1 + share;
    EACH(p, n) { /* Gauss-Jordan elimination in place */
      const double pivot = 1 / m[p * n + p];
      m[p * n + p] = 1;
      EACH(c, n) m[p * n + c] *= pivot;
      EACH(r, n) if (r != p) {
        const double factor = m[r * n + p];
        m[r * n + p] = 0;
        EACH(c, n) m[r * n + c] -= factor * m[p * n + c];
      }
    }
    EACH(r, n) EACH(c, r) m[r * n + c] = m[c * n + r];
  }
}

void invert(const Half *a, double share, double *inverses) {
  BY_SIZE(invert_blocks, share, inverses);
}

/* sum += the blocks from begin up to end, times x. The step is that of the sweep, 1 or -1, so that
   memory is read in one direction. */
INLINE pull(const int n, const Half *a, int64_t begin, int64_t end, const int step,
            const double *restrict x, double *restrict sum) {
  for (int64_t k = step > 0 ? begin : end - 1, left = end - begin; left; left--, k += step) {
    const double *block = a->blocks + k * n * n, *from = x + (int64_t)a->indices[k] * n;
    EACH(r, n) {
      double term = block[r * n] * from[0];
      EACH(c, n - 1) term += block[r * n + c + 1] * from[c + 1];
      sum[r] += term;
    }
  }
}

/* y += the transposes of the blocks left of the diagonal in row i, times own. */
INLINE push(const int n, const Half *a, int64_t i, const double *restrict own, double *restrict y) {
  for (int64_t k = a->offsets[i]; k < a->diagonals[i]; k++) {
    const double *block = a->blocks + k * n * n;
    double *to = y + (int64_t)a->indices[k] * n, sum[6];
    EACH(c, n) sum[c] = to[c];
    EACH(r, n) EACH(c, n) sum[c] += block[r * n + c] * own[r];
    EACH(c, n) to[c] = sum[c];
  }
}

INLINE multiply_rows(const int n, const Half *a, const double *x, double *y) {
  for (int64_t i = 0; i < a->count; i++) {
    double sum[6] = {0}, own[6];
    pull(n, a, a->offsets[i], a->offsets[i + 1], 1, x, sum);
    EACH(r, n) y[i * n + r] = sum[r], own[r] = x[i * n + r];
    push(n, a, i, own, y);
  }
}

void multiply(const Half *a, const double *x, double *y) { BY_SIZE(multiply_rows, x, y); }

INLINE forward_rows(const int n, const Half *a, const double *inverses, const double *damping,
                    const double *b, double *x, double *residual) {
  for (int64_t i = 0; i < a->count; i++) {
    double excess[6], minus[6] = {0};
    EACH(r, n) excess[r] = -b[i * n + r];
    pull(n, a, a->offsets[i], a->diagonals[i], 1, x, excess);
    EACH(r, n) EACH(c, n) minus[r] += inverses[(i * n + r) * n + c] * excess[c];
    EACH(r, n) x[i * n + r] = -(minus[r] *= damping[i]);
    EACH(r, n) residual[i * n + r] = (damping[i] - 1) * excess[r];
    push(n, a, i, minus, residual);
  }
}

void forward(const Half *a, const double *inverses, const double *damping, const double *b,
             double *x, double *r) {
  BY_SIZE(forward_rows, inverses, damping, b, x, r);
}

INLINE backward_rows(const int n, const Half *a, const double *inverses, const double *damping,
                     double *b, double *x) {
  for (int64_t i = a->count - 1; i >= 0; i--) {
    double excess[6], minus[6] = {0};
    EACH(r, n) excess[r] = -b[i * n + r];
    pull(n, a, a->diagonals[i] + 1, a->offsets[i + 1], -1, x, excess);
    pull(n, a, a->offsets[i], a->diagonals[i], -1, x, excess);
    EACH(r, n) EACH(c, n) minus[r] += inverses[(i * n + r) * n + c] * excess[c];
    EACH(r, n) minus[r] = damping[i] * minus[r] + (damping[i] - 1) * x[i * n + r];
    EACH(r, n) x[i * n + r] = -minus[r];
    push(n, a, i, minus, b);
  }
}

void backward(const Half *a, const double *inverses, const double *damping, double *b, double *x) {
  BY_SIZE(backward_rows, inverses, damping, b, x);
}

void subtract_ghosts(const Half *a, const double *x, double *residual) {
  for (int64_t i = 0; i < a->count; i++)
    if (a->diagonals[i] + 1 < a->offsets[i + 1]) {
      double sum[6] = {0};
      pull(a->size, a, a->diagonals[i] + 1, a->offsets[i + 1], 1, x, sum);
      EACH(r, a->size) residual[i * a->size + r] -= sum[r];
    }
}

int32_t aggregate(int32_t count, const int64_t *offsets, const int32_t *indices,
                  const double *strengths, double threshold, int whole, int32_t *labels) {
  int32_t made = 0;
  EACH(i, count) labels[i] = -1;
  EACH(i, count) if (labels[i] < 0) {
    int untaken = 0, taken = 0;
    for (int64_t k = offsets[i]; k < offsets[i + 1]; k++)
      if (strengths[k] > threshold)
        labels[indices[k]] < 0 ? untaken++ : taken++;
    if (!untaken || (whole && taken))
      continue;
    for (int64_t k = offsets[i]; k < offsets[i + 1]; k++)
      if (strengths[k] > threshold && labels[indices[k]] < 0)
        labels[indices[k]] = made;
    labels[i] = made++;
  }
  /* The others join their strongest neighbour. They wait as -2 less its label, so that no chains
     grow, and only those that find none follow one that has joined. */
  EACH(pass, 2) {
    EACH(i, count) if (labels[i] == -1) {
      double best = 0;
      for (int64_t k = offsets[i]; k < offsets[i + 1]; k++)
        if (labels[indices[k]] >= 0 && strengths[k] > best)
          best = strengths[k], labels[i] = -2 - labels[indices[k]];
      if (pass && best == 0)
        labels[i] = made++;
    }
    EACH(i, count) if (labels[i] < -1) labels[i] = -2 - labels[i];
  }
  return made;
}

/* The force and the moment on a body from a load on its node i. Entries are steps apart. */
INLINE resultant(const int n, const Bodies *p, int64_t i, const double *load, const int step,
                 double *restrict out, const int out_step) {
  const double *arm = p->arms + 3 * i;
  double f[6] = {0};
  EACH(r, n) f[r] = p->weights[i * n + r] * load[r * step];
  EACH(r, 3) {
    const int s = (r + 1) % 3, t = (r + 2) % 3;
    out[r * out_step] = f[r];
    out[(3 + r) * out_step] = f[3 + r] + arm[s] * f[t] - arm[t] * f[s];
  }
}

INLINE gather_rows(const int n, const Half *a, const Bodies *p, const double *r, double *coarse) {
  for (int64_t i = 0; i < a->count; i++) {
    double load[6];
    resultant(n, p, i, r + i * n, 1, load, 1);
    EACH(c, 6) coarse[6 * (int64_t)p->labels[i] + c] += load[c];
  }
}

void gather(const Half *a, const Bodies *p, const double *r, double *coarse) {
  BY_SIZE(gather_rows, p, r, coarse);
}

INLINE spread_rows(const int n, const Half *a, const Bodies *p, const double *coarse, double *x) {
  for (int64_t i = 0; i < a->count; i++) {
    const double *motion = coarse + 6 * (int64_t)p->labels[i], *arm = p->arms + 3 * i;
    EACH(r, n) {
      const int s = (r + 1) % 3, t = (r + 2) % 3;
      const double turned = r < 3 ? motion[3 + s] * arm[t] - motion[3 + t] * arm[s] : 0;
      x[i * n + r] += p->weights[i * n + r] * (motion[r] + turned);
    }
  }
}

void spread(const Half *a, const Bodies *p, const double *coarse, double *x) {
  BY_SIZE(spread_rows, p, coarse, x);
}

static double *block_at(const Half *a, int32_t row, int32_t column) {
  int64_t k = a->diagonals[row];
  while (a->indices[k] != column)
    k += column > row ? 1 : -1;
  return a->blocks + 36 * k;
}

INLINE project_rows(const int n, const Half *a, const Bodies *p, double share, const Half *coarse) {
  for (int64_t i = 0; i < a->count; i++)
    for (int64_t k = a->offsets[i]; k < a->offsets[i + 1]; k++) {
      const int32_t j = a->indices[k], row = p->labels[i], column = p->labels[j];
      double block[36], right[36], both[36];
      memcpy(block, a->blocks + k * n * n, sizeof *block * n * n);
      if (j == i)
        EACH(r, n) block[r * n + r] *= 1 + share;
      EACH(r, n) resultant(n, p, j, block + r * n, 1, right + r * 6, 1);
      EACH(c, 6) resultant(n, p, i, right + c, 6, both + c, 6);
      if (j >= i || column <= row) {
        double *to = block_at(coarse, row, column);
        EACH(e, 36) to[e] += both[e];
      }
      if (j < i && column >= row) { /* the mirror image of the block */
        double *to = block_at(coarse, column, row);
        EACH(r, 6) EACH(c, 6) to[r * 6 + c] += both[c * 6 + r];
      }
    }
}

void project(const Half *a, const Bodies *p, double share, const Half *coarse) {
  BY_SIZE(project_rows, p, share, coarse);
}
