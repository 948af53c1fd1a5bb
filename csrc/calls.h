// The calls that the operators hand to a launcher. They hold sizes and raw pointers, and nothing of torch. Arrays are
// contiguous unless strides are given, and a `void*` array holds floats or doubles as `is_double` says. A geometry is
// given by its number in geometry/registry.h.
#pragma once

#include <cstdint>

namespace bezier {

inline constexpr int kMaxDegree = 64;

// What a call computes: values, their tangents, or the gradients in the points or in the times.
enum class Pass { kValue, kPushforward, kPullback, kTimePullback };

// One factor of a product manifold, which a single geometry serves. See Group.
struct Part {
  int geometry, size;
  int first;                 // its first coordinate, once the cell's parts are packed end to end
  int offset, width, pitch;  // in the cell as it is stored: its start, and the length and spacing of its rows
  double scale;              // the factor on its squared distances
  int team_rows;             // the rows of the whole point if a warp shares it (see Team), and otherwise 0
};

// A point of a product manifold is stored as groups, end to end. A group is several copies of one cell, and a cell
// consists of a few parts. For example, a skeleton of 24 poses is one group of 24 copies, whose cell has two parts: a
// rotation and a translation. A manifold that is no product is one copy of one part.
struct Group {
  static constexpr int kMaxParts = 8;

  int64_t point_size;  // the coordinates of the whole point
  int64_t offset;      // where the group starts among them
  int64_t copies;
  int cell;             // the coordinates of one copy
  bool is_homogeneous;  // whether a cell is a 4x4 matrix, whose parts are a rotation and a translation
  int count;            // of parts
  Part parts[kMaxParts];
  const double* weights;  // (copies, count): further factors on the squared distances; may be null
};

// The control polygons of splines, whose segments share their end points.
struct Polygons {
  int64_t curves, segments;
  int64_t independent;    // the control points of one curve that the caller gives
  int64_t count;          // those and the ones that continuity determines
  int degree;             // the highest
  const int64_t* starts;  // (segments + 1): each segment's first point; null if all have one degree
  int continuity;
  bool is_closed;
  bool is_aligned;      // whether each point is already aligned with the one before
  int64_t first_joint;  // where to start if the joints depend on each other, and otherwise -1
};

enum class TimeType { kFloat, kDouble, kInteger };

// The times at which splines are evaluated, and the knots that place them in segments. Each time is one sample.
struct Times {
  const void* values;  // (curves, per_curve) or, with an index, (samples)
  TimeType type;
  int64_t samples, per_curve, curve_stride, stride;
  const int64_t* index;  // (samples): each sample's curve; may be null

  const double* knots;    // (curves, segments + 1), counted from the origin; null stands for 0, 1, ...
  const int64_t* origin;  // (curves); may be null
  bool shares_knots;      // whether those two have one row for all curves
  bool is_even;           // whether the knots are even but for their rounding errors
  double unit;            // of the knots, in that of the origin and of integer times
};

// Evaluates splines on one group: their points, velocities and accelerations, or their squared distances from targets.
struct SplineCall {
  Pass pass;
  bool is_double;
  Group group;
  Polygons polygons;
  Times times;
  const void* points;          // (curves, independent, point_size)
  const void* point_tangents;  // pushforward: like points; may be null
  void* gradients;             // pullback: like points

  // The points, velocities and accelerations or, in a pullback, their cotangents. Each is (samples, point_size) or
  // null. A pushforward has only the first.
  void* fields[3];
  const void* targets;  // (samples, point_size), in place of fields: the points from which distances are taken
  bool shares_target;
  const void* seeds;  // (samples): the distances' cotangents, or the times' tangents; may be null
  void* results;      // (samples): the distances, or the times' gradients. Groups after the first add to them.
};

// A manifold's own maps. The first argument of each is a point. kAdvance and kRetractTransport also transport their
// last argument to the new point. Exported programs hold these numbers, so they never change.
enum class Map {
  kProject,
  kTangent,
  kGradient,
  kInner,
  kDist2,
  kLog,
  kExp,
  kRetract,
  kAdvance,
  kRetractTransport,
  kTransport
};

struct MapShape {
  int inputs, outputs;  // There are no outputs where the result is a number.
  bool gives_point;     // whether the first output is a point
};

// The shape of each Map, in their order.
inline constexpr MapShape kMapShapes[] = {
    {.inputs = 1, .outputs = 1, .gives_point = true},   // kProject
    {.inputs = 2, .outputs = 1, .gives_point = false},  // kTangent
    {.inputs = 2, .outputs = 1, .gives_point = false},  // kGradient
    {.inputs = 3, .outputs = 0, .gives_point = false},  // kInner
    {.inputs = 2, .outputs = 0, .gives_point = false},  // kDist2
    {.inputs = 2, .outputs = 1, .gives_point = false},  // kLog
    {.inputs = 2, .outputs = 1, .gives_point = true},   // kExp
    {.inputs = 2, .outputs = 1, .gives_point = true},   // kRetract
    {.inputs = 3, .outputs = 2, .gives_point = true},   // kAdvance
    {.inputs = 3, .outputs = 2, .gives_point = true},   // kRetractTransport
    {.inputs = 3, .outputs = 1, .gives_point = false},  // kTransport
};

// Computes one Map, or its pullback, on one group.
struct MapCall {
  Pass pass;
  Map kind;
  MapShape shape;
  bool is_double;
  Group group;
  int64_t rows;
  int reads, writes;  // how many entries of `in` and of `out` are in use
  const void* in[5];  // (rows, point_size): the arguments and then, in a pullback, the outputs' cotangents
  bool is_shared[5];  // whether it has one row for all
  void* out[3];       // the outputs or, in a pullback, the arguments' gradients; may be null
  const void* seeds;  // (rows): the cotangents of a result that is a number
  void* results;      // (rows): such a result. Groups after the first add to it.
};

// Takes Euler steps along geodesics of the Sasaki metric on the tangent bundle.
struct SasakiCall {
  Pass pass;
  int geometry;
  bool is_double;
  int size;
  int64_t rows;
  int steps;
  const void* inputs[3];    // positions (rows, 2, size), velocities (rows, 2, size), step lengths (rows)
  bool shares_step;         // whether inputs[2] is one number for all rows
  const void* tangents[3];  // pushforward: one for each input; pullback: the cotangents of both results
  void* out[3];             // positions and velocities or, for the pullback, a gradient for each input
};

// Finds, in float64, the velocities whose Sasaki geodesics end at given targets.
struct ShootCall {
  int geometry, size;
  int64_t rows;
  const double* positions;  // (rows, 2, size)
  const double* targets;    // the logarithms as they would be without curvature
  const double* guesses;    // the first guesses of the velocities
  // (3, levels): step counts of Euler's method, and their weights in the extrapolation and in its error estimate
  const double* scheme;
  int levels;
  double stretch, stretch_tolerance;  // how far one extrapolation may reach, and err
  double tolerance;
  double *velocities, *misses;  // like positions; (rows)
};

enum class Factorization { kNearestRotation, kEigen, kLogarithm, kExponential };

// Factorises a batch of small matrices, or applies a function to them.
struct MatrixCall {
  Factorization kind;
  bool is_double;
  int size;
  int64_t rows;
  const void* matrices;  // (rows, size, size)
  void* out;             // quaternions (rows, 4), eigenvalues above eigenvectors (rows, size + 1, size), or matrices
};

// Says which unknown points of a fit each segment depends on. FitTables makes this.
struct FitLayout {
  int geometry, size, dimension;
  int64_t unknowns, segments;
  int degree, continuity;  // the highest degree
  bool is_closed;
  int64_t block_size;  // of a segment's normal equations: the right-hand side, then the lower triangle by rows

  const int64_t* windows;        // for each segment in turn, the degree + 1 unknown points that determine it
  const int64_t* window_starts;  // (segments + 1)
  const int64_t* reach;          // (unknowns): the first unknown that shares a segment with this one
  const int64_t* row_starts;     // (unknowns + 1): the running total of each unknown's distance to its reach, plus 1
  int64_t profile;               // the last of those
  const int64_t* by_kind;        // (segments): so ordered that those of one SegmentKind are neighbours
  int64_t entries;               // of these tables, which lie end to end. A launcher is given them on the host.

  void place(const int64_t* tables) {
    windows = tables;
    by_kind = tables + entries - segments;
    row_starts = by_kind - unknowns - 1;
    reach = row_starts - unknowns;
    window_starts = reach - segments - 1;
  }
};

// Segments that are so alike that they can share a vector.
struct SegmentKind {
  int degree;
  bool is_dependent;     // whether the first control points continue the segment before
  int64_t first, count;  // in FitLayout::by_kind
};

// The columns of a segment's penalties. They weigh its squared acceleration (bending) and its squared speed
// (stretching), in the objective and in the matrix.
enum Penalty { kBending, kStretching, kMatrixBending, kMatrixStretching, kPenalties };

// The columns that describe a problem at some points. Those before kLongestLeg are sums, and the others maxima.
enum Evaluation {
  kCost,
  kRoundingWeight,  // the residuals' total weight, each by the square of how much it magnifies rounding errors
  kLongestLeg,
  kMaxSquaredResidual,  // of the samples
  kEvaluation
};

// What a batch of fits keeps between its rounds, in float64. A problem is curve * copies + copy. It has its current
// points and their equations on one side of the arrays, and those on trial on the other.
struct FitState {
  int64_t problems, active;
  const int64_t* chosen;  // (active): the problems to work on; neighbours share a vector, so sort them by length
  const bool* sides;      // (problems): which is current
  double* points;         // (2, problems, unknowns, size)
  double* blocks;         // (2, problems, segments, block_size)
};

// Assembles the Gauss-Newton equations at the trial points. A curve's copies share its times and weights.
struct LinearizeCall {
  FitLayout layout;
  FitState state;
  const SegmentKind* kinds;  // on the host
  int64_t kind_count;

  int64_t curves, copies, samples;
  const double *times, *weights;  // (samples), sorted by curve and time
  const double* targets;          // (samples, copies, size)
  const int64_t* starts;          // (curves * segments + 1): the first sample of each segment
  const double* lengths;          // (curves, segments), in units of the mean segment
  const double* penalties;        // (curves, segments, kPenalties), with each segment's time running from 0 to 1
  const double* rule;             // (2, nodes): quadrature nodes and weights on [0, 1]
  int nodes;
  double huber_scale;  // the distance beyond which the loss is linear, which may be infinite

  double* evaluation;  // (problems, kEvaluation)
  int64_t splits;      // into how many pieces the launcher cuts each segment's samples
};

// The columns that describe a step.
enum StepReport {
  kGain,                // the fall in cost that the equations expect
  kLength,              // of the longest move of a point
  kRayleighQuotient,    // of the matrix along the step, in units of its mean diagonal entry
  kSmallestEigenvalue,  // an upper bound, in the same units
  kStepReport
};

// Solves the current equations, and puts the moved points on trial.
struct StepCall {
  FitLayout layout;
  FitState state;
  const double* damping;  // (problems), in units of the mean diagonal entry
  bool checks_rank;       // whether to find the smallest eigenvalue
  int64_t fixed[2];       // how many of the first and of the last unknowns stay where they are
  double* report;         // (problems, kStepReport)
};

// The memory, threads and CUDA stream that a launcher gets from its caller.
class Host {
 public:
  using Task = void (*)(int64_t begin, int64_t end, void* context);

  // Returns memory on the call's device, aligned to 64 bytes, which lasts until it is released or the host is
  // destroyed. Tasks may call this at the same time.
  virtual void* allocate(int64_t bytes) = 0;
  // Returns the number of live allocations.
  virtual int64_t allocations() = 0;
  // Frees all but the first `kept` allocations.
  virtual void release(int64_t kept) = 0;
  virtual void parallel_for(int64_t count, Task task, void* context) = 0;
  virtual void* stream() = 0;

 protected:
  ~Host() = default;
};

// Frees, when it goes out of scope, whatever the host has allocated since it was made.
class Scratch {
 public:
  explicit Scratch(Host& host) : host_(host), kept_(host.allocations()) {}
  ~Scratch() { host_.release(kept_); }

 private:
  Host& host_;
  int64_t kept_;
};

#define BT_DECLARE_LAUNCHERS(target)        \
  namespace target {                        \
  void launch(const SplineCall&, Host&);    \
  void launch(const MapCall&, Host&);       \
  void launch(const SasakiCall&, Host&);    \
  void launch(const ShootCall&, Host&);     \
  void launch(const MatrixCall&, Host&);    \
  void launch(const LinearizeCall&, Host&); \
  void launch(const StepCall&, Host&);      \
  }

BT_DECLARE_LAUNCHERS(baseline)
BT_DECLARE_LAUNCHERS(avx2)
BT_DECLARE_LAUNCHERS(avx512)
BT_DECLARE_LAUNCHERS(cuda)

}  // namespace bezier
