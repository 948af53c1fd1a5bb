// Reverse-mode derivatives: any formula run on Taped numbers can be swept backwards.
#pragma once

#include "math/lanes.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// One operation: its two arguments, the partial derivatives in them, and room for its own adjoint.
template <class V>
struct Node {
  V by_first, by_second, adjoint;
  int first, second;
};

// Node 0 stands for every constant.
template <class V, class Nodes>
struct Tape {
  Nodes nodes;
  int64_t capacity;
  int size = 1;
  bool overflowed = false;

  BT_DEVICE int record(int first, V by_first, int second, V by_second) {
    if (size == capacity) {
      overflowed = true;
      return 0;
    }
    nodes[size] = {by_first, by_second, V(0), first, second};
    return size++;
  }

  BT_DEVICE void restart() {
    size = 1;
    overflowed = false;
    nodes[0].adjoint = 0;
  }

  BT_DEVICE void sweep() {
    for (int i = size - 1; i > 0; --i) {
      const Node<V>& node = nodes[i];
      nodes[node.first].adjoint += node.adjoint * node.by_first;
      nodes[node.second].adjoint += node.adjoint * node.by_second;
    }
  }
};

// A number that records the operations on it in a tape.
template <class V, class Nodes>
struct Taped {
  using Plain = V;
  static constexpr int kOrder = 1;

  V primal;
  Tape<V, Nodes>* tape;  // null for constants
  int node;

  Taped() = default;
  BT_INLINE explicit Taped(V constant) : primal(constant), tape(nullptr), node(0) {}
  BT_INLINE Taped(V input, Tape<V, Nodes>& on) : primal(input), tape(&on), node(on.record(0, 0, 0, 0)) {}

  BT_INLINE V& adjoint(Tape<V, Nodes>& on) const { return on.nodes[node].adjoint; }

  static BT_INLINE Taped derived(V result, const Taped& a, V by_a, const Taped& b, V by_b) {
    Taped made(result);
    made.tape = a.tape ? a.tape : b.tape;
    if (made.tape) made.node = made.tape->record(a.node, by_a, b.node, by_b);
    return made;
  }

  // An operation is one call with few arguments, which keeps the code of a taped formula short.
  using In = const Taped&;
  friend BT_OUTLINE Taped operator+(In a, In b) { return derived(a.primal + b.primal, a, 1, b, 1); }
  friend BT_OUTLINE Taped operator-(In a, In b) { return derived(a.primal - b.primal, a, 1, b, -1); }
  friend BT_OUTLINE Taped operator*(In a, In b) { return derived(a.primal * b.primal, a, b.primal, b, a.primal); }
  friend BT_OUTLINE Taped operator*(In a, V b) { return derived(a.primal * b, a, b, a, 0); }
  friend BT_INLINE Taped operator*(V a, In b) { return b * a; }
  friend BT_OUTLINE Taped operator-(In a) { return a * V(-1); }
  friend BT_INLINE Taped operator+(Taped a, V b) {
    a.primal += b;
    return a;
  }
  friend BT_INLINE Taped operator+(V a, In b) { return b + a; }
  friend BT_INLINE Taped operator-(In a, V b) { return a + -b; }
  friend BT_INLINE Taped operator-(V a, In b) { return -b + a; }
  friend BT_OUTLINE Taped operator/(V a, In b) {
    V inverse = 1 / b.primal;
    return derived(a * inverse, b, -a * inverse * inverse, b, 0);
  }
  friend BT_OUTLINE Taped sqrt(In a) {
    V root = sqrt(a.primal);
    return derived(root, a, 0.5 / root, a, 0);
  }
  friend BT_OUTLINE Taped select(Mask<typename V::Real> mask, In a, In b) {
    V on_a = select(mask, V(1), V(0));
    return derived(select(mask, a.primal, b.primal), a, on_a, b, 1 - on_a);
  }
  friend BT_INLINE V value(In a) { return a.primal; }
};

// Records a function from arrays to arrays, and pulls gradients back through it.
template <class V>
class Recorder {
 public:
  using Nodes = Span<Node<V>>;
  using S = Taped<V, Nodes>;

  static BT_INLINE int64_t bytes(int64_t inputs, int64_t outputs, int64_t capacity) {
    return Arena::bytes<S>(inputs) + Arena::bytes<S>(outputs) + Arena::bytes<Node<V>>(capacity);
  }

  BT_DEVICE Recorder(int64_t inputs, int64_t outputs, int64_t capacity, Arena& arena)
      : in(arena.take<S>(inputs)), out(arena.take<S>(outputs)), tape_{arena.take<Node<V>>(capacity), capacity} {}

  // Sets in[i] to input(i) and calls function(), which must fill `out` from `in`. It then sweeps back from the
  // cotangents seed(i) of the outputs.
  BT_INLINE void run(int64_t inputs, auto input, auto function, int64_t outputs, auto seed) {
    tape_.restart();
    for (int64_t i = 0; i < inputs; ++i) in[i] = S(input(i), tape_);
    function();
    for (int64_t i = 0; i < outputs; ++i) out[i].adjoint(tape_) += seed(i);
    tape_.sweep();
  }

  // After `run`, returns the gradient in input i, or NaN if the tape was too short.
  BT_INLINE V gradient(int64_t i) { return tape_.overflowed ? V(NAN) : in[i].adjoint(tape_); }

  const Span<S> in, out;

 private:
  Tape<V, Nodes> tape_;
};

}  // namespace bezier::BT_TARGET
