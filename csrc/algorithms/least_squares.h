// Levenberg-Marquardt on the normal equations: a row program (see sasaki.h) that fits one curve per lane.
// bezier_torch/regression/descent.py follows the same rules for every other manifold.
#pragma once

#include "algorithms/normal_equations.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {

template <class G, int K>
struct LeastSquares {
  using Equations = NormalEquations<G, K>;
  using V = typename Equations::V;
  static constexpr int W = Equations::W, D = Equations::D, N = Equations::N;

  G geometry;
  FitCall call;

  BT_INLINE int64_t bytes() const {
    return 2 * Arena::bytes<V>(call.unknowns * D) + 2 * Arena::bytes<V>(call.unknowns * N) +
           2 * Arena::bytes<V>(call.profile * N * N) + Equations::bytes(call);
  }

  BT_DEVICE void run(const auto& rows, Arena arena) const {
    Equations equations{geometry, call, {}, {}};
    int64_t problems[W], size = call.unknowns * D;
    for (int lane = 0; lane < W; ++lane) {
      int64_t row = rows.first + lesser(lane, rows.count - 1);
      equations.curves[lane] = lesser(greater(call.order[row / call.copies], int64_t(0)), call.curves - 1);
      equations.copies[lane] = row % call.copies;
      problems[lane] = equations.curves[lane] * call.copies + equations.copies[lane];
    }
    auto read = [](const double* table, const int64_t* indices, int64_t width, int64_t column) {
      return Equations::gather([&](int lane) { return table[indices[lane] * width + column]; });
    };
    Span<V> points = arena.take<V>(size);
    V progress[kProgress];
    for (int64_t i = 0; i < size; ++i) points[i] = read(call.points, problems, size, i);
    for (int i = 0; i < kProgress; ++i) progress[i] = read(call.progress, problems, kProgress, i);

    iterate(equations, points, progress, arena);

    for (int lane = 0; lane < rows.count; ++lane) {
      for (int64_t i = 0; i < size; ++i) call.points[problems[lane] * size + i] = points[i][lane];
      for (int i = 0; i < kProgress; ++i) call.progress[problems[lane] * kProgress + i] = progress[i][lane];
    }
  }

 private:
  // Moves each point by its step and returns the longest step.
  BT_DEVICE V retract(Span<V> points, Span<V> steps, Span<V> moved) const {
    V longest = 0;
    for (int64_t i = 0; i < call.unknowns; ++i) {
      auto point = Vector<V, D>::load(points + i * D);
      auto frame = geometry.frame(point);
      for (int axis = 0; axis < N; ++axis) point = point + frame[axis] * steps[i * N + axis];
      geometry.enter(point.at, moved + i * D);
      longest = max(longest, dot(N, steps + i * N, steps + i * N));
    }
    return sqrt(longest);
  }

  BT_DEVICE void iterate(const Equations& equations, Span<V> points, V* progress, Arena arena) const {
    int64_t size = call.unknowns * D, unknowns = call.unknowns * N;
    Span<V> trial = arena.take<V>(size), descent = arena.take<V>(unknowns), step = arena.take<V>(unknowns);
    Skyline<V, N> matrix{arena.take<V>(call.profile * N * N), call.unknowns, call.reach, call.row_starts};
    Skyline<V, N> work{arena.take<V>(call.profile * N * N), call.unknowns, call.reach, call.row_starts};
    V &status = progress[kStatus], &damping = progress[kDamping], &cost = progress[kCost];
    auto is_running = [&] { return status < 0.5; };
    auto finish = [&](Mask<double> when, Status why) { status = select(is_running() & when, V(int(why)), status); };
    auto take = [](Mask<double> when, int64_t count, Span<V> from, Span<V> to) {
      for (int64_t i = 0; i < count; ++i) to[i] = select(when, from[i], to[i]);
    };

    auto start = equations.assemble(points, matrix, descent, arena);
    cost = start.cost;
    progress[kLongestLeg] = start.longest_leg;
    progress[kWidestMiss] = start.widest_miss;
    V scale = matrix.mean_diagonal();
    if (call.rank_tolerance > 0) {
      progress[kSpread] = equations.spread(Vector<V, D>::load(points));
      work.factor(matrix, scale * (call.rank_tolerance / 16));
      finish(!(work.smallest_eigenvalue(step) > scale * call.rank_tolerance), kRankDeficient);
    }

    for (int iteration = 0; iteration < call.iterations && any(is_running()); ++iteration) {
      progress[kIterations] += select(is_running(), V(1), V(0));
      work.factor(matrix, scale * damping);
      copy(unknowns, descent, step);
      work.solve(step);
      V gain = dot(unknowns, descent, step), length = retract(points, step, trial);

      // Below the objective's rounding noise only the steps themselves can tell whether there is progress.
      V noise = 16 * V::kEpsilon * (cost + sqrt(cost * start.weight) + 16 * V::kEpsilon * start.weight);
      auto is_flat = abs(gain) <= noise;
      auto is_done =
          is_running() & is_flat & (damping <= 1) & ((length < call.tolerance) | (length >= progress[kLastStep]));
      take(is_done & (length < call.tolerance), size, trial, points);
      finish(is_done, kConverged);
      if (!any(is_running())) break;

      auto [trial_cost, weight, longest_leg, widest_miss] = equations.assemble(trial, work, step, arena);
      auto is_better = is_running() & (trial_cost <= cost + noise);
      auto is_poor = (!is_better) | ((!is_flat) & (cost - trial_cost < 0.25 * gain));
      take(is_better, size, trial, points);
      take(is_better, unknowns, step, descent);
      take(is_better, matrix.size(), work.entries, matrix.entries);
      cost = select(is_better, trial_cost, cost);
      progress[kLongestLeg] = select(is_better, longest_leg, progress[kLongestLeg]);
      progress[kWidestMiss] = select(is_better, widest_miss, progress[kWidestMiss]);
      progress[kLastStep] = select(is_better & is_flat, length, V(INFINITY));
      damping = select(is_poor, max(damping * select(is_better, V(2), V(8)), V(1e-9)), damping * 0.2);
      finish(!(damping < 1e8), kStalled);
    }
  }
};

template <class Visitor>
void with_program(const FitCall& call, Visitor visit) {
  auto with_degree = [&]<class G>(G geometry) {
    if (call.is_cubic) return visit(LeastSquares<G, 3>{geometry, call}, Lanes<double>(0));
    visit(LeastSquares<G, 0>{geometry, call}, Lanes<double>(0));
  };
  return call.geometry == Geometry::kSphere ? with_degree(Sphere<3>(3)) : with_degree(Quaternions(4));
}

}  // namespace bezier::BT_TARGET
