// What the operators hand to a launcher: sizes and raw pointers, with no trace of torch. Arrays are contiguous
// unless strides are given, and `void*` ones hold floats or doubles as `is_double` says.
#pragma once

#include <cstdint>

namespace bezier {

inline constexpr int kMaxDegree = 64;

// The same numbers as in bezier_torch/_ops/geometry.py.
enum class Geometry { kFlat, kSphere, kQuaternions, kRotationMatrices, kKendall2, kKendall3 };

enum class Pass { kValue, kPushforward, kPullback, kLogarithm };  // The last is for a SasakiCall alone.

// Splines whose segment i covers the times [i, i + 1] and shares its last control point with the next.
struct CurveCall {
  Pass pass;
  Geometry geometry;
  bool is_double;
  int size;  // coordinates of one point

  const void* points;  // (curves, points_per_curve, size)
  int64_t curves, points_per_curve, segments;
  int degree;              // of all segments or, with offsets, the highest
  const int64_t* offsets;  // (segments + 1): each segment's first control point; may be null

  const void* times;  // (curves, times_per_curve) or, with an index, (samples)
  bool times_are_double;
  int64_t samples, times_per_curve, curve_stride, time_stride;
  const int64_t* index;  // (samples): each sample's curve; may be null

  const void *point_tangents, *time_tangents;  // pushforward: like points, and (samples); either may be null
  const void* cotangents;                      // pullback: (samples, size)
  void* out;                                   // (samples, size) or, for the pullback, like points and zeroed
};

// Euler steps on the tangent bundle. The logarithm takes positions and targets, and gives velocities and misses.
struct SasakiCall {
  Pass pass;
  Geometry geometry;
  bool is_double;
  int size;
  int64_t rows;
  int steps;
  const void* inputs[3];    // positions (rows, 2, size), velocities (rows, 2, size), step lengths (rows)
  bool shares_step;         // whether inputs[2] is one number for all rows
  const void* tangents[3];  // pushforward: one for each input; pullback: the cotangents of both results
  void* out[3];             // positions and velocities or, for the pullback, a gradient for each input
};

enum class Factorization { kNearestRotation, kEigen };

struct MatrixCall {
  Factorization kind;
  bool is_double;
  int size;
  int64_t rows;
  const void* matrices;  // (rows, size, size)
  void* out;             // quaternions (rows, 4), or eigenvalues above eigenvectors (rows, size + 1, size)
};

// The columns of FitCall::penalties: the weights of acceleration and speed in the objective, then in the matrix.
enum Penalty { kBending, kStretching, kMatrixBending, kMatrixStretching, kPenalties };

// The columns of FitCall::progress. A call resumes from them and updates them. One that checks the rank also sets
// kSpread to the cost of the best constant, or to NaN if the samples lie too far apart to find it quickly.
enum Progress { kStatus, kIterations, kDamping, kLastStep, kCost, kLongestLeg, kWidestMiss, kSpread, kProgress };
enum Status { kRunning, kConverged, kStalled, kRankDeficient };

// Least-squares fits in float64. Each curve is `copies` independent problems that share times and weights.
struct FitCall {
  Geometry geometry;
  int64_t curves, copies, unknowns, segments;
  int degree;     // the highest
  bool is_cubic;  // whether all degrees are 3

  const int64_t* windows;        // for each segment in turn, the degree + 1 unknown points that determine it
  const int64_t* window_starts;  // (segments + 1)
  const int64_t* reach;          // (unknowns): the first unknown that shares a segment with this one
  const int64_t* row_starts;     // (unknowns + 1): the running total of each unknown's distance to its reach, plus 1
  int64_t profile;               // the last of those
  int64_t first_dependent;       // from this segment on, the second control point continues the leg before

  int64_t samples;
  const double *times, *weights;  // (samples), sorted by curve and time
  const double* targets;          // (samples, copies, size)
  const int64_t* starts;          // (curves * segments + 1): the first sample of each segment
  const double* lengths;          // (curves, segments), in units of the mean segment
  const double* penalties;        // (curves, segments, kPenalties), with each segment's time running from 0 to 1
  const double* rule;             // (2, nodes): quadrature nodes and weights on [0, 1]
  int nodes;

  const int64_t* order;  // (active): the curves to work on; neighbours share a vector, so sort them by length
  int64_t active;
  int iterations;
  double tolerance, rank_tolerance;

  double* points;    // (curves, copies, unknowns, size), improved in place
  double* progress;  // (curves, copies, kProgress)
};

// What a launcher needs from its surroundings.
class Host {
 public:
  using Task = void (*)(int64_t begin, int64_t end, void* context);

  // Memory on the call's device, aligned to 64 bytes, until the host is destroyed. Safe to call from tasks.
  virtual void* allocate(int64_t bytes) = 0;
  virtual void parallel_for(int64_t count, Task task, void* context) = 0;
  virtual void* stream() = 0;

 protected:
  ~Host() = default;
};

#define BT_DECLARE_LAUNCHERS(target)     \
  namespace target {                     \
  void launch(const CurveCall&, Host&);  \
  void launch(const SasakiCall&, Host&); \
  void launch(const MatrixCall&, Host&); \
  void launch(const FitCall&, Host&);    \
  }

BT_DECLARE_LAUNCHERS(baseline)
BT_DECLARE_LAUNCHERS(avx2)
BT_DECLARE_LAUNCHERS(avx512)
BT_DECLARE_LAUNCHERS(cuda)

}  // namespace bezier
