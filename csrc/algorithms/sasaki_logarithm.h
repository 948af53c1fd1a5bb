// The Sasaki metric's logarithm over a small sphere, by shooting: a row program (see sasaki.h) in float64.
// bezier_torch/bezierfolds/sasaki.py solves the same equation for other manifolds, and for rows that fail here.
#pragma once

#include "algorithms/sasaki.h"

namespace bezier::BT_TARGET {

template <class G>
struct SasakiLogarithm : SasakiSteps<G, Lanes<double>> {
  using V = Lanes<double>;
  static constexpr int D = kStatic<decltype(G::size)>, kLevels = 8, kMaxPieces = 32, kMaxIterations = 24;
  static constexpr double kStretch = 0.6, kStretchTolerance = 3e-10, kTolerance = 1e-12;
  using Pair = Vector<V, 2 * D>;
  using State = Vector<V, 4 * D>;

  // Euler's method with these step counts, extrapolated to a step of zero. All but the first estimate the error.
  struct Extrapolation {
    int counts[kLevels] = {1, 2, 3, 4, 6, 8, 12, 16};
    double weights[2][kLevels] = {};

    constexpr Extrapolation() {
      for (int skipped = 0; skipped < 2; ++skipped) {
        for (int own = skipped; own < kLevels; ++own) {
          weights[skipped][own] = 1;
          for (int other = skipped; other < kLevels; ++other) {
            if (other != own) weights[skipped][own] *= double(counts[own]) / (counts[own] - counts[other]);
          }
        }
      }
    }
  } table;

  BT_INLINE int64_t bytes() const { return 0; }

  // Broyden's method on the miss in the chart, whose Jacobian starts near the identity.
  BT_DEVICE void run(const auto& rows, Arena arena) const {
    Pair x, target, inverse[2 * D], move = Pair::zero(), miss = move;
    rows.load(static_cast<const double*>(this->call.inputs[0]), Int<2 * D>(), x.at);
    rows.load(static_cast<const double*>(this->call.inputs[1]), Int<2 * D>(), target.at);
    for (int i = 0; i < 2 * D; ++i) inverse[i] = Pair::of([&](int j) { return V(i == j); });
    auto solve = [&](const Pair& right) {
      return Pair::of([&](int i) { return dot(2 * D, inverse[i].at, right.at); });
    };
    auto length = [](const V* vector) { return sqrt(dot(D, vector, vector)); };
    V reach = (length(target.at) + length(target.at + D) * max(length(x.at + D), V(0.5))) * (1 / kStretch), pieces = 1;
    for (int i = 1; i < kMaxPieces && any(pieces < reach); ++i) pieces += select(pieces < reach, V(1), V(0));

    Pair velocity = target, best = target;
    V least = INFINITY;
    auto is_open = reach < kMaxPieces;
    for (int iteration = 0; iteration < kMaxIterations && any(is_open); ++iteration) {
      V roughness = 0;
      State end = follow(x, velocity, select(is_open, pieces, V(0)), roughness, arena);
      Pair before = miss;
      this->geometry.chart(x.at, end.at, miss.at);
      miss = target - miss;
      V size = sqrt(dot(2 * D, miss.at, miss.at));
      auto is_rough = roughness > kStretchTolerance * (1 + max(length(x.at + D), V(1)));
      auto is_best = is_open & (!is_rough) & (size < least);
      best = Pair::of([&](int i) { return select(is_best, velocity[i], best[i]); });
      least = select(is_best, size, least);
      pieces += select(is_rough, pieces, V(0));
      is_open = is_open & (least > kTolerance) & (size < 10) & (pieces <= kMaxPieces);

      Pair predicted = solve(before - miss), lever = Pair::zero();
      V overlap = dot(2 * D, move.at, predicted.at), scale = select(overlap > 0, 1 / overlap, V(0));
      for (int i = 0; i < 2 * D; ++i) lever = lever + inverse[i] * (move[i] * scale);
      for (int i = 0; i < 2 * D; ++i) inverse[i] = inverse[i] + lever * (move[i] - predicted[i]);
      move = solve(miss);
      velocity = Pair::of([&](int i) { return select(is_open, velocity[i] + move[i], V(0)); });
    }
    rows.store(static_cast<double*>(this->call.out[0]), Int<2 * D>(), best.at);
    rows.store(static_cast<double*>(this->call.out[1]), Int<1>(), &least);
  }

 private:
  // The state after a unit of time, in `pieces` stretches. `roughness` rises to the largest error estimate.
  BT_OUTLINE State follow(const Pair& x, const Pair& velocity, V pieces, V& roughness, Arena arena) const {
    State state = State::of([&](int i) { return i < 2 * D ? x[i] : velocity[i - 2 * D]; });
    this->enter(State(state).at, state.at);
    for (int piece = 0; any(V(piece) < pieces); ++piece) {
      V length = select(V(piece) < pieces, 1 / pieces, V(0));
      State changes[2] = {State::zero(), State::zero()};
      for (int level = 0; level < kLevels; ++level) {
        State moved = state;
        V step = length * (1.0 / table.counts[level]);
        for (int i = 0; i < table.counts[level]; ++i) this->step(moved.at + 0, step, arena);
        for (int i = 0; i < 2; ++i) changes[i] = changes[i] + (moved - state) * table.weights[i][level];
      }
      for (int i = 0; i < 4 * D; ++i) roughness = max(roughness, abs(changes[0][i] - changes[1][i]));
      state = state + changes[0];
    }
    return state;
  }
};

struct LogarithmPass : SasakiCall {};

template <class Visitor>
void with_program(const LogarithmPass& call, Visitor visit) {
  auto with = [&]<class G>(G geometry) { visit(SasakiLogarithm<G>{{geometry, call}, {}}, Lanes<double>(0)); };
  return call.geometry == Geometry::kSphere ? with(Sphere<3>(3)) : with(Quaternions(4));
}

}  // namespace bezier::BT_TARGET
