/* The loops of assembly, which loops.h describes. */

#include <math.h>
#include <string.h>

/* Inlined, so that the usual block sizes are constants. */
#define SIZED static inline __attribute__((always_inline)) void

typedef void (*Kernel)(double *, const double *, const double *, const double *, const int *,
                       const uint8_t *, void *);

SIZED gather(const Field *field, int64_t cell, double *restrict packed, const int size) {
  const int32_t *nodes = field->cells + cell * field->nodes;
  for (int k = 0; k < field->nodes; k++)
    for (int a = 0; a < size; a++)
      packed[k * size + a] = field->values[(int64_t)nodes[k] * size + a];
}

/* Adds the tensor of an entity. Coefficients are packed one entity at a time, so in cache. */
static inline void tabulate(const Integral *integral, int64_t e, double *tensor) {
  const int sides = integral->sides;
  double corners[2 * 3 * integral->geometry.nodes];
  int local[2] = {0, 0};
  uint8_t turns[2] = {0, 0};
  for (int side = 0; side < sides; side++) {
    const int32_t *entity = integral->entities + (e * sides + side) * integral->stride;
    const int64_t cell = entity[0];
    gather(&integral->geometry, cell, corners + side * 3 * integral->geometry.nodes, 3);
    for (int f = 0; f < integral->fields; f++) {
      const Field *field = integral->coefficients + f;
      double *packed = integral->packed + sides * field->offset + side * field->nodes * field->size;
      if (field->size == 1)
        gather(field, cell, packed, 1);
      else if (field->size == 2)
        gather(field, cell, packed, 2);
      else if (field->size == 3)
        gather(field, cell, packed, 3);
      else
        gather(field, cell, packed, field->size);
    }
    if (integral->stride > 1)
      local[side] = entity[1];
    if (integral->permutations)
      turns[side] = integral->permutations[cell * integral->facets + local[side]];
  }
  ((Kernel)integral->kernel)(tensor, integral->packed, integral->constants, corners, local, turns,
                             NULL);
}

double integrate(const Integral *integral) {
  double sum = 0;
  for (int64_t e = 0; e < integral->count; e++)
    tabulate(integral, e, &sum);
  return sum;
}

void add_vector(const Integral *integral, const Field *field, double *scratch) {
  const int sides = integral->sides, nodes = field->nodes, size = field->size;
  for (int64_t e = 0; e < integral->count; e++) {
    memset(scratch, 0, sizeof(double) * sides * nodes * size);
    tabulate(integral, e, scratch);
    for (int side = 0; side < sides; side++) {
      const int64_t cell = integral->entities[(e * sides + side) * integral->stride];
      for (int a = 0; a < size; a++)
        for (int k = 0; k < nodes; k++)
          field->values[(int64_t)field->cells[cell * nodes + k] * size + a] +=
              scratch[(side * nodes + k) * size + a];
    }
  }
}

void invert(const Part *part, int32_t columns, int64_t *starts, int32_t *members) {
  const int width = part->width;
  memset(starts, 0, (columns + 2) * sizeof *starts);
  for (int64_t k = 0; k < part->count * width; k++)
    starts[part->columns[k] + 2]++;
  for (int32_t j = 0; j < columns; j++)
    starts[j + 2] += starts[j + 1];
  for (int64_t e = 0; e < part->count; e++)
    for (int k = 0; k < width; k++)
      members[starts[part->columns[e * width + k] + 1]++] = e;
}

void connect_rows(const Part *parts, int count, int64_t *const *starts, int32_t *const *members,
                  int32_t columns, int32_t *restrict last, int64_t *restrict ends,
                  int32_t *restrict indices) {
  /* Columns come in order, so a row needs no sorting, and a repeat is always its last entry. */
  for (int32_t j = 0; j < columns; j++)
    for (int p = 0; p < count; p++) {
      const int height = parts[p].height;
      const int64_t begin = starts[p][j], end = starts[p][j + 1];
      for (int64_t m = begin; m < end; m++) {
        if (m > begin && members[p][m] == members[p][m - 1])
          continue; /* a node that the two cells of a facet share */
        const int32_t *rows = parts[p].rows + (int64_t)members[p][m] * height;
        for (int k = 0; k < height; k++) {
          const int32_t i = rows[k];
          const int64_t next = ends[i] += last[i] != j;
          last[i] = j;
          if (indices)
            indices[next - 1] = j;
        }
      }
    }
}

/* Lists the distinct nodes of a tensor, and the place of each node among them. Only the two cells
   of a facet are searched for repeats; any others just cost time. */
static inline int distinct(const int32_t *nodes, int count, int sides, int32_t *found, int *which) {
  const int first = sides == 2 ? count / 2 : count;
  int size = first;
  for (int k = 0; k < first; k++)
    found[k] = nodes[k], which[k] = k;
  for (int k = first; k < count; k++) {
    int place = size;
    for (int j = 0; j < first; j++)
      place = nodes[j] == nodes[k] ? j : place;
    found[size] = nodes[k], which[k] = place;
    size += place == size;
  }
  return size;
}

/* The blocks of some columns in a row, by bisections without branches, four in step. */
static inline void locate(const Matrix *matrix, int32_t row, const int32_t *columns, int count,
                          int64_t *places) {
  const int64_t begin = matrix->offsets[row], length = matrix->offsets[row + 1] - begin;
  for (int c = 0; c < count; c += 4) {
    int64_t at[4] = {begin, begin, begin, begin};
    for (int64_t left = length, half; (half = left >> 1); left -= half)
      for (int k = 0; k < 4; k++)
        at[k] += half & -(int64_t)(matrix->indices[at[k] + half] <= columns[c + k]);
    for (int k = 0; k < 4; k++)
      places[c + k] = at[k];
  }
}

SIZED add_blocks(const Part *part, const Matrix *matrix, double *scratch, int64_t *places,
                 const int tall, const int wide) {
  const int height = part->height, width = part->width, strip = tall * width * wide;
  const int sides = part->integral ? part->integral->sides : 1;
  int32_t rows[height], columns[width + 3];
  int row_of[height], column_of[width];
  memset(columns, 0, sizeof columns);
  for (int64_t e = 0; e < part->count; e++) {
    const int down = distinct(part->rows + e * height, height, sides, rows, row_of);
    const int across = distinct(part->columns + e * width, width, sides, columns, column_of);
    for (int r = 0; r < down; r++) {
      locate(matrix, rows[r], columns, across, places + r * across);
      for (int c = 0; c < across && tall * wide > 1; c++) { /* they arrive while the kernel runs */
        __builtin_prefetch(matrix->blocks + places[r * across + c] * tall * wide, 1);
        __builtin_prefetch(matrix->blocks + (places[r * across + c] + 1) * tall * wide - 1, 1);
      }
    }
    if (part->integral) {
      memset(scratch, 0, sizeof(double) * height * strip);
      tabulate(part->integral, e, scratch);
    } else
      memcpy(scratch, part->tensors + e * height * strip, sizeof(double) * height * strip);
    for (int r = height - 1; r >= 0; r--) {
      const double *restrict terms = scratch + r * strip;
      if (row_of[r] < height / sides && row_of[r] != r) {
        double *restrict twin = scratch + row_of[r] * strip;
        for (int k = 0; k < strip; k++)
          twin[k] += terms[k];
        continue;
      }
      const int64_t *row = places + row_of[r] * across;
      for (int c = 0; c < width; c++) {
        double *restrict block = matrix->blocks + row[column_of[c]] * tall * wide;
        for (int a = 0; a < tall; a++)
          for (int b = 0; b < wide; b++)
            block[a * wide + b] += terms[(a * width + c) * wide + b];
      }
    }
  }
}

void add_matrix(const Part *part, const Matrix *matrix, double *scratch, int64_t *places) {
  const int square = matrix->tall == matrix->wide ? matrix->tall : 0;
  if (square == 1)
    add_blocks(part, matrix, scratch, places, 1, 1);
  else if (square == 2)
    add_blocks(part, matrix, scratch, places, 2, 2);
  else if (square == 3)
    add_blocks(part, matrix, scratch, places, 3, 3);
  else
    add_blocks(part, matrix, scratch, places, matrix->tall, matrix->wide);
}

void magnitudes(const Matrix *matrix, double *restrict sums) {
  const int tall = matrix->tall, wide = matrix->wide;
  for (int64_t i = 0; i < matrix->count; i++)
    for (int a = 0; a < tall; a++) {
      double sum = 0;
      for (int64_t k = matrix->offsets[i]; k < matrix->offsets[i + 1]; k++) {
        double terms = 0;
        for (int b = 0; b < wide; b++)
          terms += fabs(matrix->blocks[(k * tall + a) * wide + b]);
        sum += terms;
      }
      sums[i * tall + a] = sum;
    }
}

SIZED multiply_blocks(const Matrix *matrix, const double *restrict table, double *restrict result,
                      const int tall, const int wide, const int columns) {
  for (int64_t i = 0; i < matrix->count; i++)
    for (int64_t k = matrix->offsets[i]; k < matrix->offsets[i + 1]; k++) {
      const double *restrict block = matrix->blocks + k * tall * wide;
      const double *factors = table + (int64_t)matrix->indices[k] * wide * columns;
      for (int a = 0; a < tall; a++)
        for (int b = 0; b < wide; b++)
          for (int c = 0; c < columns; c++)
            result[(i * tall + a) * columns + c] += block[a * wide + b] * factors[b * columns + c];
    }
}

void multiply(const Matrix *matrix, int columns, const double *table, double *result) {
  const int square = matrix->tall == matrix->wide ? matrix->tall : 0;
  if (square == 1 && columns == 1) /* the rigid motions of each dimension */
    multiply_blocks(matrix, table, result, 1, 1, 1);
  else if (square == 2 && columns == 3)
    multiply_blocks(matrix, table, result, 2, 2, 3);
  else if (square == 3 && columns == 6)
    multiply_blocks(matrix, table, result, 3, 3, 6);
  else
    multiply_blocks(matrix, table, result, matrix->tall, matrix->wide, columns);
}

SIZED expand_blocks(const Matrix *matrix, const uint8_t *kept, const int32_t *numbers,
                    int64_t *restrict offsets, int32_t *restrict indices, double *values,
                    double *restrict row, const int wide) {
  const int tall = matrix->tall;
  offsets[0] = 0;
  for (int64_t i = 0; i < matrix->count; i++) {
    if (!kept[i])
      continue;
    const int64_t begin = matrix->offsets[i], end = matrix->offsets[i + 1];
    const int64_t first = offsets[0];
    int64_t length = 0, next = 0;
    for (int64_t k = begin; k < end; k++)
      length += wide * (numbers[matrix->indices[k]] >= 0);
    for (int a = 0; a < tall; a++, offsets++)
      offsets[1] = offsets[0] + length;
    if (!values || !length)
      continue;
    for (int64_t k = begin; k < end; k++) {
      const int32_t number = numbers[matrix->indices[k]];
      if (number < 0)
        continue;
      for (int a = 0; a < tall; a++)
        for (int b = 0; b < wide; b++) {
          indices[first + next + a * length + b] = number * wide + b;
          row[next + a * length + b] = matrix->blocks[(k * tall + a) * wide + b];
        }
      next += wide;
    }
    memcpy(values + first, row, sizeof(double) * tall * length);
  }
}

void expand(const Matrix *matrix, const uint8_t *kept, const int32_t *numbers, int64_t *offsets,
            int32_t *indices, double *values, double *row) {
  if (matrix->wide == 3)
    expand_blocks(matrix, kept, numbers, offsets, indices, values, row, 3);
  else
    expand_blocks(matrix, kept, numbers, offsets, indices, values, row, matrix->wide);
}
