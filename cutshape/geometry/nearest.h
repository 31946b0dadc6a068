/* Exact distances to triangles, by a tree of boxes. Nothing here allocates or checks. */

/* A leaf holds the count triangles from first on. Any other box has a count of 0, and two
   children: the next box, and the one at first. */
typedef struct {
  double low[3], high[3];
  int64_t first, count;
} Box;

typedef struct {
  double centre[3];
  int64_t number;
} Item;

/* Sorts the given triangles, of 9 numbers each, into a tree of fewer than 2 * count boxes. The
   items are room to work in, one for each. */
void build(int64_t count, const double *given, Item *items, double *triangles, Box *boxes);

/* Lowers each of the squares to the squared distance of its point from the nearest triangle. */
void search(const double *triangles, const Box *boxes, int64_t count, const double *points,
            double *squares);
