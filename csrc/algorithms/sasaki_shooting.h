// The Sasaki metric's logarithm, by shooting, as a row program.
// bezier_torch/bezierfolds/sasaki.py solves the same equation for other manifolds, and for geodesics too long for this.
#pragma once

#include "algorithms/sasaki.h"
#include "algorithms/transport.h"

namespace bezier::BT_TARGET {

template <class G>
struct SasakiShooting : SasakiSteps<G, Lanes<double>> {
  using V = Lanes<double>;
  static constexpr int D = kInnerSize<G>, kMaxPieces = 32, kMaxIterations = 24, kMaxCount = 64;
  using Pair = Buffer<V, 2 * D>;
  using State = Buffer<V, 4 * D>;

  ShootCall shot;

  BT_INLINE int64_t bytes() const {
    return 7 * Pair::bytes(pair_size()) + 4 * State::bytes(2 * pair_size()) +
           Arena::bytes<V>(2 * kMaxIterations * int64_t(pair_size()));
  }

  // Runs Broyden's method on the miss, as `flat_log` measures it. The Jacobian of that starts near the identity.
  BT_DEVICE void run(const auto& rows, Arena arena) const {
    auto size = this->geometry.size;
    auto both = pair_size();
    Pair x(arena, both), target(arena, both), velocity(arena, both), best(arena, both), miss(arena, both),
        move(arena, both);
    State end(arena, 2 * both);
    Span<V> history = arena.take<V>(2 * kMaxIterations * int64_t(both));
    rows.load(shot.positions, both, x + 0);
    rows.load(shot.targets, both, target + 0);
    rows.load(shot.guesses, both, velocity + 0);
    copy(both, velocity + 0, best + 0);

    auto length = [&](auto vector) { return sqrt(this->geometry.inner(x + 0, vector, vector)); };
    V reach = (length(target + 0) + length(target + size) * max(length(x + size), V(0.5))) * (1 / shot.stretch);
    V largest = 0, pieces = 1, least = INFINITY;
    for (int i = 0; i < both; ++i) largest = max(largest, max(abs(x[i]), abs(target[i])));
    V roughest = shot.stretch_tolerance * (1 + largest);
    for (int i = 1; i < kMaxPieces && any(pieces < reach); ++i) pieces += select(pieces < reach, V(1), V(0));

    auto is_open = reach < kMaxPieces;
    for (int iteration = 0; iteration < kMaxIterations && any(is_open); ++iteration) {
      copy(both, x + 0, end + 0);
      copy(both, velocity + 0, end + both);
      auto is_rough = integrate_unit_time(end + 0, select(is_open, pieces, V(0)), arena) > roughest;
      flat_log(x + 0, end + 0, miss + 0);
      for (int i = 0; i < both; ++i) miss[i] = target[i] - miss[i];
      // The end drifts off the manifold by the error of its integration, which no velocity can undo.
      for (int half = 0; half < both; half += size) this->geometry.tangent_to_internal(x + 0, miss + half, miss + half);
      V distance = sqrt(dot(both, miss + 0, miss + 0));
      auto is_best = is_open & (!is_rough) & (distance < least);
      for (int i = 0; i < both; ++i) best[i] = select(is_best, velocity[i], best[i]);
      least = select(is_best, distance, least);
      pieces += select(is_rough, pieces, V(0));
      is_open = is_open & (least > shot.tolerance) & (distance < 10) & (pieces <= kMaxPieces);

      next_move(iteration, history, miss + 0, move + 0);
      for (int i = 0; i < both; ++i) velocity[i] = select(is_open, velocity[i] + move[i], V(0));
    }
    rows.store(shot.velocities, both, best + 0);
    rows.store(shot.misses, Int<1>(), &least);
  }

 private:
  BT_INLINE auto pair_size() const { return count_of<2 * D>(2 * this->geometry.size); }

  // The inverse Jacobian is a product of factors 1 + a s^T, where s is a move. The history holds each a and s.
  BT_INLINE void next_move(int iteration, Span<V> history, auto miss, auto move) const {
    auto both = pair_size();
    for (int done = 0; done < iteration; ++done) {
      Span<V> a = history + 2 * done * int64_t(both), s = a + both;
      if (done == iteration - 1) {
        V overlap = dot(both, move, move) - dot(both, move, miss), scale = select(overlap > 0, 1 / overlap, V(0));
        for (int i = 0; i < both; ++i) {
          a[i] = miss[i] * scale;
          s[i] = move[i];
        }
      }
      V share = dot(both, s, miss);
      for (int i = 0; i < both; ++i) miss[i] += a[i] * share;
    }
    copy(both, miss, move);
  }

  // Finds the logarithm from (p, u) to (q, z) as it would be without curvature. Its first half is the logarithm of q at
  // p, and its second is z transported to p, minus u.
  BT_INLINE void flat_log(auto from, auto to, auto result) const {
    auto size = this->geometry.size;
    this->geometry.log(from, to, result);
    transport(this->geometry, to, from, result + size);
    for (int i = size; i < 2 * size; ++i) result[i] = to[i] - from[i];
  }

  // Integrates the state over a unit of time, which is cut into `pieces` extrapolated steps. Returns the largest error
  // estimate.
  BT_OUTLINE V integrate_unit_time(auto state, const V pieces, Arena arena) const {
    auto size = count_of<4 * D>(4 * this->geometry.size);
    State moved(arena, size), change(arena, size), error(arena, size);
    this->to_internal(state, state);
    V roughness = 0;
    for (int piece = 0; any(V(piece) < pieces); ++piece) {
      V length = select(V(piece) < pieces, 1 / pieces, V(0));
      clear(size, change + 0);
      clear(size, error + 0);
      for (int level = 0; level < shot.levels; ++level) {
        copy(size, state, moved + 0);
        V step = length * (1 / shot.scheme[level]);
        for (int i = 0; i < shot.scheme[level] && i < kMaxCount; ++i) this->step(moved + 0, step, arena);
        for (int i = 0; i < size; ++i) {
          change[i] += (moved[i] - state[i]) * shot.scheme[shot.levels + level];
          error[i] += (moved[i] - state[i]) * shot.scheme[2 * shot.levels + level];
        }
      }
      for (int i = 0; i < size; ++i) {
        roughness = max(roughness, abs(error[i]));
        state[i] += change[i];
      }
    }
    return roughness;
  }
};

}  // namespace bezier::BT_TARGET
