// Euler steps along geodesics of the Sasaki metric, with both derivatives, as row programs.
#pragma once

#include "geometry/flat.h"
#include "launchers/rows.h"
#include "math/tape.h"

namespace bezier::BT_TARGET {

// A state is a point p, its vector u, and the horizontal and vertical velocities v and w, in that order.
template <class G, class V>
struct SasakiSteps {
  using T = typename V::Real;
  static constexpr int kSize = kStatic<decltype(G::size)>, kStored = kStatic<decltype(G::stored)>;
  template <class S>
  using State = Buffer<S, 4 * kSize>;
  template <class S>
  using RawState = Buffer<S, 4 * kStored>;

  G geometry;
  SasakiCall call;

  BT_INLINE int64_t at(int field) const { return int64_t(field) * geometry.size; }
  BT_INLINE int64_t raw_at(int field) const { return int64_t(field) * geometry.stored; }

  template <class S>
  BT_INLINE int64_t state_bytes() const {
    return RawState<S>::bytes(raw_at(4)) + State<S>::bytes(at(4)) + Buffer<S, 2 * kSize>::bytes(at(2));
  }

  BT_INLINE void to_internal(auto raw, auto state) const {
    geometry.to_internal(raw, state);
    repeat<(kSize > 0)>(3, [&](int i) BT_INLINE_LAMBDA {
      geometry.tangent_to_internal(state, raw + raw_at(i + 1), state + at(i + 1));
    });
  }

  BT_INLINE void to_external(auto state, auto raw) const {
    if constexpr (G::kIsChart) {
      geometry.to_external(state, raw);
      BT_UNROLL
      for (int i = 0; i < 3; ++i) geometry.tangent_to_external(state, state + at(i + 1), raw + raw_at(i + 1));
    } else {
      copy(at(4), state, raw);
    }
  }

  template <class S>
  BT_INLINE void step(auto state, const S& length, Arena arena) const {
    Buffer<S, 2 * kSize> scratch(arena, at(2));
    auto u = state + at(1), v = state + at(2), w = state + at(3);
    auto force = scratch + 0, move = scratch + at(1);
    geometry.curvature(state, u, w, v, force);
    for (int i = 0; i < geometry.size; ++i) {
      move[i] = length * v[i];
      u[i] += length * w[i];
      v[i] -= length * force[i];
    }
    geometry.template advance<3>(state, move);
  }

  template <class S>
  BT_INLINE void integrate(auto raw, const S& length, Arena arena) const {
    State<S> state(arena, at(4));
    to_internal(raw, state + 0);
    for (int i = 0; i < call.steps; ++i) step(state + 0, length, arena);
    to_external(state + 0, raw);
  }

  // With kFixed = 0, these two move the rows by the code that serves any size.
  template <int kFixed = 2 * kStored>
  BT_INLINE void load(const auto& rows, const void* const* arrays, auto raw) const {
    rows.load(static_cast<const T*>(arrays[0]), count_of<kFixed>(raw_at(2)), raw);
    rows.load(static_cast<const T*>(arrays[1]), count_of<kFixed>(raw_at(2)), raw + raw_at(2));
  }

  template <int kFixed = 2 * kStored>
  BT_INLINE void store(const auto& rows, auto raw) const {
    rows.store(static_cast<T*>(call.out[0]), count_of<kFixed>(raw_at(2)), raw);
    rows.store(static_cast<T*>(call.out[1]), count_of<kFixed>(raw_at(2)), raw + raw_at(2));
  }

  BT_INLINE V load_length(const auto& rows) const {
    V length = *static_cast<const T*>(call.inputs[2]);
    if (!call.shares_step) rows.load(static_cast<const T*>(call.inputs[2]), Int<1>(), &length);
    return length;
  }
};

template <class G, class V>
struct SasakiValue : SasakiSteps<G, V> {
  BT_INLINE int64_t bytes() const { return this->template state_bytes<V>(); }

  BT_INLINE void run(const auto& rows, Arena arena) const {
    typename SasakiSteps<G, V>::template RawState<V> raw(arena, this->raw_at(4));
    this->load(rows, this->call.inputs, raw + 0);
    auto ahead = rows;  // A step takes less time than its memory traffic, so later rows are prefetched.
    ahead.first = lesser(rows.first + (this->kSize > 0 ? 4 : 1) * V::kWidth, this->call.rows - rows.count);
    for (int i = 0; i < 2; ++i) {
      ahead.prefetch(static_cast<const typename V::Real*>(this->call.inputs[i]), this->raw_at(2));
      ahead.prefetch(static_cast<const typename V::Real*>(this->call.out[i]), this->raw_at(2));
    }
    this->integrate(raw + 0, this->load_length(rows), arena);
    this->store(rows, raw + 0);
  }
};

// Computes the pushforward. On CUDA it also serves as the pullback, with one thread for each input direction of each
// row.
template <class G, class V>
struct SasakiTangents : SasakiSteps<G, V> {
  using T = typename V::Real;

  BT_INLINE int64_t bytes() const { return this->template state_bytes<V>() + this->template state_bytes<Dual<V>>(); }
  BT_INLINE int64_t directions() const { return this->call.pass == Pass::kPullback ? this->raw_at(4) + 1 : 1; }

  BT_DEVICE void run(Rows rows, Arena arena) const {
    const SasakiCall& call = this->call;
    bool is_pullback = kIsCuda && call.pass == Pass::kPullback;
    int64_t size = this->raw_at(4), direction = is_pullback ? rows.first % directions() : 0;
    if (is_pullback) rows.first /= directions();
    typename SasakiSteps<G, V>::template RawState<V> plain(arena, size);
    typename SasakiSteps<G, V>::template RawState<Dual<V>> raw(arena, size);
    this->load(rows, call.inputs, plain + 0);
    for (int64_t i = 0; i < size; ++i) raw[i][0] = plain[i];
    this->load(rows, call.tangents, plain + 0);
    for (int64_t i = 0; i < size; ++i) raw[i][1] = is_pullback ? V(i == direction) : plain[i];
    Dual<V> length(this->load_length(rows), V(direction == size));
    if (!is_pullback) rows.load(static_cast<const T*>(call.tangents[2]), Int<1>(), &length[1]);
    this->integrate(raw + 0, length, arena);
    if (is_pullback) {
      V slope = sum_of(size, [&](int i) BT_INLINE_LAMBDA { return plain[i] * raw[i][1]; });
      int64_t half = size / 2, place = direction == size ? rows.first : rows.first * half + direction % half;
      static_cast<T*>(call.out[direction / half])[place] = slope[0];
    } else {
      for (int64_t i = 0; i < size; ++i) plain[i] = raw[i][1];
      this->store(rows, plain + 0);
    }
  }
};

// Computes the pullback. It keeps the state before each step, and then tapes and sweeps one step at a time, from the
// last to the first.
template <class G, class V>
struct SasakiPullback : SasakiSteps<G, V> {
  using S = typename Recorder<V>::S;

  BT_INLINE int64_t bytes() const {
    int64_t raw = this->raw_at(4);
    return Arena::bytes<V>(this->at(4) * (this->call.steps + 1)) + 2 * Arena::bytes<V>(raw) +
           Recorder<V>::bytes(raw + 1, raw, this->geometry.tape_size(3)) + this->template state_bytes<S>();
  }

  BT_DEVICE void run(const auto& rows, Arena arena) const {
    int64_t size = this->at(4), raw_size = this->raw_at(4);
    int steps = this->call.steps;
    Span<V> states = arena.take<V>(size * (steps + 1)), raw = arena.take<V>(raw_size);
    Span<V> gradient = arena.take<V>(raw_size);
    Recorder<V> recorder(raw_size + 1, raw_size, this->geometry.tape_size(3), arena);
    Span<S> in = recorder.in, out = recorder.out;

    V length = this->load_length(rows), by_length = 0;
    this->template load<0>(rows, this->call.inputs, raw);
    this->template load<0>(rows, this->call.tangents, gradient);
    this->to_internal(raw, states);
    for (int i = 0; i < steps; ++i) {
      copy(size, states + i * size, states + (i + 1) * size);
      this->step(states + (i + 1) * size, length, arena);
    }

    // This replaces the gradient in the results of `function` with that in its arguments. The step length is a further
    // input behind those.
    auto pull_back = [&](Span<V> arguments, int64_t inputs, int64_t outputs, auto function) {
      auto input = [&](int64_t i) { return i < inputs ? arguments[i] : length; };
      recorder.run(inputs + 1, input, function, outputs, [&](int64_t i) { return gradient[i]; });
      for (int64_t i = 0; i < inputs; ++i) gradient[i] = recorder.gradient(i);
      by_length += recorder.gradient(inputs);
    };
    pull_back(states + steps * size, size, raw_size, [&] { this->to_external(in, out); });
    for (int i = steps - 1; i >= 0; --i) {
      pull_back(states + i * size, size, size, [&] {
        copy(size, in, out);
        this->step(out, in[size], arena);
      });
    }
    pull_back(raw, raw_size, size, [&] { this->to_internal(in, out); });

    this->template store<0>(rows, gradient);
    rows.store(static_cast<typename V::Real*>(this->call.out[2]), Int<1>(), &by_length);
  }
};

}  // namespace bezier::BT_TARGET
