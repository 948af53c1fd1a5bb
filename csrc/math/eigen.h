// Eigenvalues and eigenvectors of symmetric matrices.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

template <class V>
struct PlaneRotation {
  V tan, sin, half_tan;

  // Finds the rotation that makes the entry `off` zero, in the rows whose diagonal entries are `first` and `second`.
  BT_INLINE PlaneRotation(V first, V second, V off, Mask<typename V::Real> is_wanted) {
    V cotangent = (second - first) / (off + off);
    V cosecant = min(sqrt(cotangent * cotangent + 1), abs(cotangent) + 1);  // The square may overflow.
    tan = select(is_wanted, select(cotangent < 0, V(-1), V(1)) / (abs(cotangent) + cosecant), V(0));
    V square = tan * tan + 1, secant = sqrt(square), both = tan / (square + secant);  // one division serves two
    half_tan = both * secant;
    sin = half_tan + both;
  }

  // Rotates (x, y) by adding corrections, which rounds less than multiplying by the cosine (Rutishauser).
  BT_INLINE void apply(V& x, V& y) const {
    V turned = x - sin * (y + half_tan * x);
    y += sin * (x - half_tan * y);
    x = turned;
  }
};

// Diagonalises a by cyclic Jacobi rotations on its upper triangle. It leaves the eigenvalues, unsorted, on the
// diagonal, and the eigenvectors in the columns of `vectors`. Where rows are on different scales, small eigenvalues and
// small entries of the vectors keep their relative accuracy (Demmel and Veselic 1992).
template <class Size, class Pointer>
BT_INLINE void diagonalize(Size size, Pointer a, Pointer vectors) {
  using V = Element<Pointer>;
  constexpr bool kFixed = kStatic<Size> > 0;
  auto upper = [&](int i, int j) BT_INLINE_LAMBDA -> V& { return a[lesser(i, j) * size + greater(i, j)]; };
  repeat<kFixed>(size * size, [&](int entry) BT_INLINE_LAMBDA { vectors[entry] = V(entry % (size + 1) == 0); });

  auto for_each_pair = [&](auto body) BT_INLINE_LAMBDA {
    repeat<kFixed>(size, [&](int p) BT_INLINE_LAMBDA {
      repeat<kFixed>(size - 1 - p, [&](int later) BT_INLINE_LAMBDA { body(p, p + 1 + later); });
    });
  };
  bool has_moved = true;
  auto annihilate = [&](int p, int q) BT_INLINE_LAMBDA {
    V off = upper(p, q), first = upper(p, p), second = upper(q, q), least = min(abs(first), abs(second));
    auto matters = abs(off) > least * (V::kEpsilon / 4);
    has_moved |= any(matters);
    // An entry too small to move the eigenvalues is still rotated away, unless that would mix two close ones: the
    // exponential magnifies its tiny angle by the ratio of the scales.
    PlaneRotation<V> rotation(first, second, off, matters | (abs(second - first) > least * (1.0 / 1024)));
    upper(p, p) = first - rotation.tan * off;
    upper(q, q) = second + rotation.tan * off;
    upper(p, q) = 0;
    repeat<kFixed>(size, [&](int row) BT_INLINE_LAMBDA {
      if (row != p && row != q) rotation.apply(upper(row, p), upper(row, q));
      rotation.apply(vectors[row * size + p], vectors[row * size + q]);
    });
  };
  for (int sweep = 0; sweep < 40 && has_moved; ++sweep) {
    has_moved = false;
    for_each_pair(annihilate);
  }
}

}  // namespace bezier::BT_TARGET
