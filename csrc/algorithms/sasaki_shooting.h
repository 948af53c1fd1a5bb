// The Sasaki metric's logarithm over a small space, by shooting, as a row program.
// bezier_torch/bezierfolds/sasaki.py solves the same equation for other manifolds, and for rows that fail here.
#pragma once

#include "algorithms/parallel.h"
#include "algorithms/sasaki.h"

namespace bezier::BT_TARGET {

template <class G>
struct SasakiShooting : SasakiSteps<G, Lanes<double>> {
  using V = Lanes<double>;
  static constexpr int D = kStatic<decltype(G::size)>, kMaxPieces = 32, kMaxIterations = 24, kMaxCount = 64;
  using Pair = Vector<V, 2 * D>;
  using State = Vector<V, 4 * D>;

  ShootCall shot;

  BT_INLINE int64_t bytes() const { return 0; }

  // Broyden's method on the miss in the chart, whose Jacobian starts near the identity.
  BT_DEVICE void run(const auto& rows, Arena arena) const {
    Pair x, target, inverse[2 * D], move = Pair::zero(), miss = move;
    rows.load(shot.positions, Int<2 * D>(), x.at);
    rows.load(shot.targets, Int<2 * D>(), target.at);
    for (int i = 0; i < 2 * D; ++i) inverse[i] = Pair::of([&](int j) { return V(i == j); });
    auto solve = [&](const Pair& right) {
      return Pair::of([&](int i) { return dot(2 * D, inverse[i].at, right.at); });
    };
    auto length = [&](const V* vector) { return sqrt(this->geometry.inner(x.at, vector, vector)); };
    V reach = (length(target.at) + length(target.at + D) * max(length(x.at + D), V(0.5))) * (1 / shot.stretch),
      pieces = 1;
    for (int i = 1; i < kMaxPieces && any(pieces < reach); ++i) pieces += select(pieces < reach, V(1), V(0));

    Pair velocity = target, best = target;
    V least = INFINITY;
    auto is_open = reach < kMaxPieces;
    for (int iteration = 0; iteration < kMaxIterations && any(is_open); ++iteration) {
      V roughness = 0;
      State end = follow(x, velocity, select(is_open, pieces, V(0)), roughness, arena);
      Pair before = miss;
      miss = target - chart(x, Pair::load(end.at));
      V size = sqrt(dot(2 * D, miss.at, miss.at));
      auto is_rough =
          roughness > shot.stretch_tolerance * (1 + sqrt(max(dot(D, x.at, x.at), dot(D, x.at + D, x.at + D))));
      auto is_best = is_open & (!is_rough) & (size < least);
      best = Pair::of([&](int i) { return select(is_best, velocity[i], best[i]); });
      least = select(is_best, size, least);
      pieces += select(is_rough, pieces, V(0));
      is_open = is_open & (least > shot.tolerance) & (size < 10) & (pieces <= kMaxPieces);

      Pair predicted = solve(before - miss), lever = Pair::zero();
      V overlap = dot(2 * D, move.at, predicted.at), scale = select(overlap > 0, 1 / overlap, V(0));
      for (int i = 0; i < 2 * D; ++i) lever = lever + inverse[i] * (move[i] * scale);
      for (int i = 0; i < 2 * D; ++i) inverse[i] = inverse[i] + lever * (move[i] - predicted[i]);
      move = solve(miss);
      velocity = Pair::of([&](int i) { return select(is_open, velocity[i] + move[i], V(0)); });
    }
    rows.store(shot.velocities, Int<2 * D>(), best.at);
    rows.store(shot.misses, Int<1>(), &least);
  }

 private:
  // The logarithm from (p, u) to (q, z) as it would be without curvature: that of q, and z carried to p, less u.
  BT_INLINE Pair chart(const Pair& from, Pair to) const {
    Pair result;
    this->geometry.log(from.at, to.at, result.at);
    transport(this->geometry, to.at + 0, from.at + 0, result.at + D);
    for (int i = D; i < 2 * D; ++i) result[i] = to[i] - from[i];
    return result;
  }

  // The state after a unit of time, in `pieces` stretches. `roughness` rises to the largest error estimate.
  BT_OUTLINE State follow(const Pair& x, const Pair& velocity, V pieces, V& roughness, Arena arena) const {
    State state = State::of([&](int i) { return i < 2 * D ? x[i] : velocity[i - 2 * D]; });
    this->enter(State(state).at, state.at);
    for (int piece = 0; any(V(piece) < pieces); ++piece) {
      V length = select(V(piece) < pieces, 1 / pieces, V(0));
      State changes[2] = {State::zero(), State::zero()};  // the extrapolated one, and its error
      for (int level = 0; level < shot.levels; ++level) {
        State moved = state;
        V step = length * (1 / shot.scheme[level]);
        for (int i = 0; i < shot.scheme[level] && i < kMaxCount; ++i) this->step(moved.at + 0, step, arena);
        for (int i = 0; i < 2; ++i)
          changes[i] = changes[i] + (moved - state) * shot.scheme[(i + 1) * shot.levels + level];
      }
      for (int i = 0; i < 4 * D; ++i) roughness = max(roughness, abs(changes[1][i]));
      state = state + changes[0];
    }
    return state;
  }
};

}  // namespace bezier::BT_TARGET
