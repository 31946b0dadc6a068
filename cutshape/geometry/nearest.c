#include <math.h>
#include <string.h>

#define LEAF 8
#define EMPTY {{INFINITY, INFINITY, INFINITY}, {-INFINITY, -INFINITY, -INFINITY}, 0, 0}

static inline double least(double a, double b) { return a < b ? a : b; }

static inline double most(double a, double b) { return a > b ? a : b; }

static inline double dot(const double *a, const double *b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static inline void cross(const double *a, const double *b, double *c) {
  for (int d = 0; d < 3; d++)
    c[d] = a[(d + 1) % 3] * b[(d + 2) % 3] - a[(d + 2) % 3] * b[(d + 1) % 3];
}

static inline void widen(Box *box, const double *low, const double *high) {
  for (int d = 0; d < 3; d++) {
    box->low[d] = least(box->low[d], low[d]);
    box->high[d] = most(box->high[d], high[d]);
  }
}

/* Moves the items below the middle of their longest side to the front, and counts them. */
static int64_t halve(Item *items, int64_t count) {
  Box box = EMPTY;
  for (int64_t k = 0; k < count; k++) widen(&box, items[k].centre, items[k].centre);
  int axis = 0;
  for (int d = 1; d < 3; d++)
    if (box.high[d] - box.low[d] > box.high[axis] - box.low[axis]) axis = d;
  double middle = (box.low[axis] + box.high[axis]) / 2;
  int64_t below = 0;
  for (int64_t k = 0; k < count; k++) {
    int lower = items[k].centre[axis] < middle;
    Item item = items[k];
    items[k] = items[below];
    items[below] = item;
    below += lower;
  }
  return below && below < count ? below : count / 2;
}

/* Fills boxes[place] and its descendants, and returns the next free place. */
static int64_t split(const double *given, Item *items, int64_t first, int64_t count,
                     double *triangles, Box *boxes, int64_t place) {
  Box box = EMPTY;
  int64_t next = place + 1;
  if (count <= LEAF) {
    box.first = first, box.count = count;
    for (int64_t k = first; k < first + count; k++) {
      double *t = memcpy(triangles + 9 * k, given + 9 * items[k].number, 9 * sizeof(double));
      for (int c = 0; c < 9; c += 3) widen(&box, t + c, t + c);
    }
  } else {
    int64_t below = halve(items + first, count);
    box.first = split(given, items, first, below, triangles, boxes, place + 1);
    next = split(given, items, first + below, count - below, triangles, boxes, box.first);
    widen(&box, boxes[place + 1].low, boxes[place + 1].high);
    widen(&box, boxes[box.first].low, boxes[box.first].high);
  }
  boxes[place] = box;
  return next;
}

void build(int64_t count, const double *given, Item *items, double *triangles, Box *boxes) {
  for (int64_t k = 0; k < count; k++) {
    const double *t = given + 9 * k;
    items[k] = (Item){{t[0] + t[3] + t[6], t[1] + t[4] + t[7], t[2] + t[5] + t[8]}, k};
  }
  split(given, items, 0, count, triangles, boxes, 0);
}

/* The squared distance of x from a triangle, or best if that is less. */
static inline double to_triangle(const double *t, const double *x, double best) {
  double q[3][3], sides[3][3], normal[3], outside = 0, size = 0;
  for (int d = 0; d < 3; d++) {
    for (int k = 0; k < 3; k++) q[k][d] = t[3 * k + d] - x[d];
    double low = least(q[0][d], least(q[1][d], q[2][d]));
    double high = most(q[0][d], most(q[1][d], q[2][d]));
    double gap = most(most(low, -high), 0);
    outside += gap * gap;
  }
  if (outside >= best) return best;

  for (int k = 0; k < 3; k++) {
    double gap[3];
    for (int d = 0; d < 3; d++) sides[k][d] = q[k][d] - q[(k + 2) % 3][d];
    double length = dot(sides[k], sides[k]);
    double share = least(most(dot(q[k], sides[k]) / most(length, 1e-300), 0), 1);
    for (int d = 0; d < 3; d++) gap[d] = q[k][d] - share * sides[k][d];
    best = least(best, dot(gap, gap));
    size += length;
  }
  cross(sides[0], sides[1], normal);
  double area = dot(normal, normal), height = dot(q[0], normal);
  /* A sliver's normal is mostly rounding, and its edges are as near as it is. */
  int above = area > 1e-16 * size * size;
  for (int k = 0; k < 3; k++) {
    double turn[3];
    cross(q[k], sides[k], turn);
    above &= dot(turn, normal) >= 0;
  }
  return above ? least(best, height * height / area) : best;
}

static inline double to_box(const Box *box, const double *x) {
  double gap[3];
  for (int d = 0; d < 3; d++) gap[d] = x[d] - least(most(x[d], box->low[d]), box->high[d]);
  return dot(gap, gap);
}

static double visit(const double *triangles, const Box *boxes, const Box *box, const double *x,
                    double best) {
  if (box->count) {
    for (int64_t k = box->first; k < box->first + box->count; k++)
      best = to_triangle(triangles + 9 * k, x, best);
    return best;
  }
  const Box *children[2] = {box + 1, boxes + box->first};
  double gaps[2] = {to_box(children[0], x), to_box(children[1], x)};
  int nearer = gaps[1] < gaps[0];
  if (gaps[nearer] < best) best = visit(triangles, boxes, children[nearer], x, best);
  if (gaps[!nearer] < best) best = visit(triangles, boxes, children[!nearer], x, best);
  return best;
}

void search(const double *triangles, const Box *boxes, int64_t count, const double *points,
            double *squares) {
  for (int64_t i = 0; i < count; i++)
    squares[i] = visit(triangles, boxes, boxes, points + 3 * i, squares[i]);
}
