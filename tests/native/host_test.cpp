// Tests the kernels without torch, against closed forms and finite differences. This is what runs on Arm, under
// emulation.
#include <cmath>
#include <cstdio>
#include <random>
#include <vector>

#include "cpu/heap_host.h"
#include "fit_tables.h"
#include "instruction_sets.h"

using namespace bezier;
using Numbers = std::vector<double>;

namespace {

enum Geometry { kFlat, kSphere, kQuaternions, kRotationMatrices, kKendall2, kKendall3 };  // as in the registry

struct SerialHost final : HeapHost {
  void parallel_for(int64_t count, Task task, void* context) override { task(0, count, context); }
};

std::mt19937 generator;
int checks = 0, failures = 0;

void expect(const char* what, double actual, double expected, double tolerance) {
  ++checks;
  if (std::abs(actual - expected) <= tolerance) return;
  if (++failures < 20) std::printf("%s: %.17g, not %.17g\n", what, actual, expected);
}

Numbers uniform(size_t count, double low, double high) {
  Numbers numbers(count);
  for (double& each : numbers) each = std::uniform_real_distribution<>(low, high)(generator);
  return numbers;
}

Numbers plus(Numbers a, double factor, const Numbers& b) {
  for (size_t i = 0; i < a.size(); ++i) a[i] += factor * b[i];
  return a;
}

double dot(const Numbers& a, const Numbers& b) { return std::inner_product(a.begin(), a.end(), b.begin(), 0.0); }

template <class Call>
void launch(const Call& call) {
  SerialHost host;
  instruction_set().launch(call, host);
}

// Returns the point at an angle along one fixed geodesic.
Numbers on_geodesic(Geometry geometry, double angle) {
  double c = std::cos(angle), s = std::sin(angle), a = c / std::sqrt(2), b = s / std::sqrt(6);
  switch (geometry) {
    case kFlat:
      return {angle, 1, -angle};
    case kSphere:
      return {c, 0, s};
    case kQuaternions:
      return {c, 0, s, 0};
    case kRotationMatrices:
      return {c, -s, 0, s, c, 0, 0, 0, 1};
    case kKendall2:
      return {-a, -b, a, -b, 0, 2 * b};
    default:
      return {-a, -b, 0, a, -b, 0, 0, 2 * b, 0};
  }
}

Numbers along_geodesic(Geometry geometry, const Numbers& angles) {
  Numbers all;
  for (double angle : angles) {
    for (double coordinate : on_geodesic(geometry, angle)) all.push_back(coordinate);
  }
  return all;
}

// Two cubics on one geometry, with the calls that evaluate them.
template <class T>
struct Cubics {
  std::vector<T> points;
  const Numbers& times;
  int size;
  SplineCall call{};

  Cubics(Geometry geometry, const Numbers& given, const Numbers& times)
      : points(given.begin(), given.end()), times(times), size(int(given.size() / 8)) {
    int64_t samples = times.size();
    call.is_double = sizeof(T) == 8;
    Part part{.geometry = geometry, .size = size, .width = size, .pitch = size, .scale = 1};
    call.group = {.point_size = size, .copies = 1, .cell = size, .count = 1, .parts = {part}};
    call.polygons = {.curves = 2, .segments = 1, .independent = 4, .count = 4, .degree = 3, .first_joint = -1};
    call.times = {.values = times.data(),
                  .type = TimeType::kDouble,
                  .samples = samples,
                  .per_curve = samples / 2,
                  .curve_stride = samples / 2,
                  .stride = 1};
    call.points = points.data();
  }

  // Returns the points, velocities or accelerations or, given tangents, how the points change along those.
  Numbers field(int order, const Numbers& tangents = {}) const {
    std::vector<T> given(tangents.begin(), tangents.end()), out(times.size() * size);
    SplineCall own = call;
    own.pass = given.empty() ? Pass::kValue : Pass::kPushforward;
    own.point_tangents = given.empty() ? nullptr : given.data();
    own.fields[order] = out.data();
    launch(own);
    return Numbers(out.begin(), out.end());
  }

  Numbers pullback(int order, const Numbers& cotangents) const {
    std::vector<T> given(cotangents.begin(), cotangents.end()), out(points.size());
    SplineCall own = call;
    own.pass = Pass::kPullback;
    own.fields[order] = given.data();
    own.gradients = out.data();
    launch(own);
    return Numbers(out.begin(), out.end());
  }

  Numbers dist2(const Numbers& targets) const {
    std::vector<T> given(targets.begin(), targets.end()), out(times.size());
    SplineCall own = call;
    own.targets = given.data();
    own.results = out.data();
    launch(own);
    return Numbers(out.begin(), out.end());
  }
};

// On a geodesic the angle is a flat Bezier curve.
template <class T>
void check_curves(Geometry geometry, int count, double tolerance) {
  Numbers angles = uniform(8, 0.2, 1.3), times = uniform(2 * count, 0, 1), flat, further;
  for (int i = 0; i < 2 * count; ++i) {
    double t = times[i], s = 1 - t, *a = &angles[i / count * 4];
    flat.push_back(s * s * (s * a[0] + 3 * t * a[1]) + t * t * (3 * s * a[2] + t * a[3]));
    further.push_back(flat.back() + 0.25);
  }
  Numbers points = along_geodesic(geometry, angles), expected = along_geodesic(geometry, flat);
  Cubics<T> cubics(geometry, points, times);
  Numbers values = cubics.field(0), velocities = cubics.field(1);
  for (size_t i = 0; i < values.size(); ++i) expect("value", values[i], expected[i], tolerance);
  double speed = geometry == kFlat ? 2 : geometry == kQuaternions ? 4 : 1;  // squared, along the geodesic
  for (double square : cubics.dist2(along_geodesic(geometry, further))) expect("dist2", square, speed / 16, tolerance);

  auto later = [&](double by) {
    return Cubics<double>(geometry, points, plus(times, by, Numbers(times.size(), 1))).field(0);
  };
  Numbers change = plus(later(1e-6), -1, later(-1e-6));
  double allowed = 1e-7 + 50 * tolerance;
  for (size_t i = 0; i < values.size(); ++i) expect("velocity", velocities[i], change[i] / 2e-6, allowed);

  Numbers direction = uniform(points.size(), -1, 1), weights = uniform(values.size(), -1, 1);
  for (int order = 0; order < 3; ++order, allowed *= 6) {  // Each derivative of a cubic magnifies errors so much.
    auto moved = [&](double by) { return Cubics<double>(geometry, plus(points, by, direction), times).field(order); };
    double slope = dot(plus(moved(1e-6), -1, moved(-1e-6)), weights) / 2e-6;
    expect("pullback", dot(cubics.pullback(order, weights), direction), slope, allowed);
    if (order == 0) expect("pushforward", dot(cubics.field(0, direction), weights), slope, allowed);
  }
}

// With no vector and no vertical velocity, Euler steps follow the base's geodesic exactly.
void check_sasaki(Geometry geometry) {
  Numbers position = on_geodesic(geometry, 0.3), velocity = on_geodesic(geometry, 0.3 + M_PI / 2);
  int size = int(position.size());
  if (geometry == kRotationMatrices) velocity[8] = 0;
  position.resize(2 * size);
  velocity.resize(2 * size);
  Numbers end(2 * size), turned(2 * size);
  double length = 0.1;
  launch(SasakiCall{.pass = Pass::kValue,
                    .geometry = geometry,
                    .is_double = true,
                    .size = size,
                    .rows = 1,
                    .steps = 5,
                    .inputs = {position.data(), velocity.data(), &length},
                    .shares_step = true,
                    .out = {end.data(), turned.data()}});
  for (int i = 0; i < size; ++i) expect("sasaki", end[i], on_geodesic(geometry, 0.8)[i], 1e-13);
}

// The best geodesic through points on a geodesic is the regression line of their angles.
void check_fit() {
  Numbers times{0, 0, 1, 1}, ones(4, 1), targets = along_geodesic(kSphere, {-0.1, 0.3, 0.7, 0.9});
  Numbers points{1, 0, 0, 0.6, 0.8, 0}, zeros(4), evaluation(kEvaluation), report(kStepReport);
  int64_t starts[] = {0, 4}, problem = 0;
  bool side = true;
  const SegmentWindow windows[] = {{.first = 0, .width = 2}};
  FitTables tables(kSphere, 3, 2, 2, windows, 0, false);
  FitLayout layout = tables.layout;
  Numbers blocks(2 * layout.block_size);
  points.resize(12);
  FitState state{1, 1, &problem, &side, points.data(), blocks.data()};
  LinearizeCall call{layout, state, tables.kinds.data(), 1, 1, 1, 4};
  call.times = times.data();
  call.targets = targets.data();
  call.starts = starts;
  call.evaluation = evaluation.data();
  call.weights = call.lengths = ones.data();
  call.penalties = zeros.data();
  call.huber_scale = INFINITY;
  for (int round = 0; round < 20; ++round) {
    launch(call);
    side = !side;
    launch(StepCall{layout, state, zeros.data(), false, {0, 0}, report.data()});
  }
  expect("cost", evaluation[kCost], 0.1, 1e-12);
  for (int i = 0; i < 6; ++i) expect("fit", points[i], along_geodesic(kSphere, {0.1, 0.8})[i], 1e-10);
}

}  // namespace

int main() {
  for (const InstructionSet& set : instruction_sets()) {
    choose_instruction_set(set.name);
    for (int number = 0; number <= int(kKendall3); ++number) {
      for (int count : {1, 7, 100}) {
        check_curves<double>(Geometry(number), count, 1e-13);
        check_curves<float>(Geometry(number), count, 2e-6);
      }
      if (Geometry(number) != kFlat) check_sasaki(Geometry(number));
    }
    check_fit();
    std::printf("%s: %d failures in %d checks\n", set.name.c_str(), failures, checks);
  }
  return failures > 0;
}
