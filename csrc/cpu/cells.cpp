#include "cpu/cells.h"

#include "math/matrix.h"

namespace bezier::BT_TARGET {
namespace {

// This says where each entry of a homogeneous matrix's upper three rows lies once the parts are packed end to end.
constexpr int kPacked[12] = {0, 1, 2, 9, 3, 4, 5, 10, 6, 7, 8, 11};

// These two avoid Vector::load, which GCC would turn into a further copy through the stack.
template <class V>
BT_INLINE void pack(V* cell) {
  auto stored = Vector<V, 12>::of([&](int i) BT_INLINE_LAMBDA { return cell[i]; });
  BT_UNROLL
  for (int i = 0; i < 12; ++i) cell[kPacked[i]] = stored[i];
}

template <class V>
BT_INLINE void unpack(V* cell, typename V::Real corner) {
  auto packed = Vector<V, 12>::of([&](int i) BT_INLINE_LAMBDA { return cell[i]; });
  BT_UNROLL
  for (int i = 0; i < 12; ++i) cell[i] = packed[kPacked[i]];
  cell[12] = cell[13] = cell[14] = 0;
  cell[15] = corner;
}

// These two move a contiguous tile whose cells are at least a vector long, as square blocks. The last block overlaps
// the one before it.
template <class T, int W = Lanes<T>::kWidth>
BT_INLINE void load_squares(const T* from, int64_t cell, Lanes<T>* to) {
  for (int64_t next = 0; next < cell; next += W) {
    int64_t start = lesser(next, cell - W);
    Lanes<T> square[W];
    load_transposed([&](int lane) BT_INLINE_LAMBDA { return from + lane * cell + start; }, square);
    BT_UNROLL
    for (int i = 0; i < W; ++i) to[start + i] = square[i];
  }
}

template <class T, int W = Lanes<T>::kWidth>
BT_INLINE void store_squares(T* to, int64_t cell, const Lanes<T>* from) {
  for (int64_t next = 0; next < cell; next += W) {
    int64_t start = lesser(next, cell - W);
    auto square = Vector<Lanes<T>, W>::load(from + start);
    transpose(square.at);
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) store_vector(to + lane * cell + start, square[lane]);
  }
}

// These two move a contiguous tile whose cells are at least half a vector long. Each lane's vector reaches into the
// next cell, so only the last one needs a mask.
template <class T, int W = Lanes<T>::kWidth>
BT_INLINE void load_short(const T* from, int cell, Lanes<T>* to) {
  Lanes<T> square[W];
  BT_UNROLL
  for (int lane = 0; lane < W; ++lane)
    square[lane] = lane + 1 < W ? load_vector(from + lane * cell) : load_first(from + lane * cell, cell);

  transpose(square);
  BT_UNROLL
  for (int i = 0; i < W - 1; ++i) {
    if (i < cell) to[i] = square[i];
  }
}

template <class T, int W = Lanes<T>::kWidth>
BT_INLINE void store_short(T* to, int cell, const Lanes<T>* from) {
  auto square = Vector<Lanes<T>, W>::of([&](int i) BT_INLINE_LAMBDA { return from[lesser(i, cell - 1)]; });
  transpose(square.at);
  BT_UNROLL
  for (int lane = 0; lane < W - 1; ++lane) store_vector(to + lane * cell, square[lane]);
  store_first(to + (W - 1) * cell, cell, square[W - 1]);
}

// These two move a batch that has `starts`, whose tiles together are one long row for each lane.
template <class T>
void load_stretches(const T* array, int64_t size, const TileBatch& batch, Lanes<T>* to) {
  int64_t offsets[Lanes<T>::kWidth];
  for (int lane = 0; lane < Lanes<T>::kWidth; ++lane) offsets[lane] = (batch.starts[lane] + batch.first) * size;
  gather_rows(array, offsets, batch.count * size, to);
}

template <class T>
void store_stretches(T* array, int64_t size, const TileBatch& batch, const Lanes<T>* from) {
  T* rows[Lanes<T>::kWidth];
  for (int lane = 0; lane < Lanes<T>::kWidth; ++lane) rows[lane] = array + (batch.starts[lane] + batch.first) * size;
  scatter_rows<false>(rows, batch.count * size, from);
}

// Calls visit(Int<N>()) for a cell that has shuffles of its own, and returns whether it has.
bool with_shuffles(int cell, auto visit) {
  auto is = [&]<int N>(Int<N> size) { return cell == N && (visit(size), true); };
  return is(Int<1>()) || is(Int<2>()) || is(Int<3>()) || is(Int<4>()) || is(Int<6>()) || is(Int<9>());
}

}  // namespace

template <class V>
int Cells<V>::dense_tiles(const TileBatch& batch) const {
  if (batch.rows) return 0;
  if (batch.copy_lanes) return batch.copy_lanes == W ? batch.count : 0;
  return group_.cell == group_.point_size ? batch.count / W : 0;
}

template <class V>
BT_INLINE void Cells<V>::place(const TileBatch& batch, int tile, int64_t stride, int64_t* offsets) const {
  int64_t start = group_.offset + batch.copy * group_.cell;
  int last = lanes(batch, tile) - 1;
  BT_UNROLL
  for (int lane = 0; lane < W; ++lane) {
    int own = lesser(lane, last);
    offsets[lane] =
        start + (batch.copy_lanes ? batch.row(tile) * stride + own * group_.cell : batch.row(tile * W + own) * stride);
  }
}

template <class V>
void Cells<V>::load(const void* array, bool is_shared, const TileBatch& batch, V* to) const {
  const int cell = group_.cell;
  const T* from = static_cast<const T*>(array);
  if (batch.starts) {
    for (int tile = 0; tile < batch.count && is_shared; ++tile) copy(cell, from, to + tile * cell);
    if (!is_shared) load_stretches(from, cell, batch, to);
    for (int tile = 0; tile < batch.count && group_.is_homogeneous; ++tile) pack(to + tile * 16);
    return;
  }
  int tile = 0, dense = is_shared ? 0 : dense_tiles(batch);
  with_shuffles(cell, [&](auto size) {
    const T* next = from + start_of(batch);
    int64_t step = step_of(batch);
    for (; tile < dense; ++tile) Rows{0, W}.load(next + tile * step, size, to + tile * size);
  });
  for (; tile < dense && cell >= W; ++tile) {
    load_squares(from + start_of(batch) + tile * step_of(batch), cell, to + int64_t(tile) * cell);
    if (group_.is_homogeneous) pack(to + tile * 16);
  }
  for (; tile < dense && 2 * cell >= W; ++tile)
    load_short(from + start_of(batch) + tile * step_of(batch), cell, to + tile * cell);
  for (int64_t offsets[W]; tile < tiles(batch); ++tile) {
    V* own = to + int64_t(tile) * cell;
    place(batch, tile, is_shared ? 0 : group_.point_size, offsets);
    gather_rows(from, offsets, cell, own);
    if (group_.is_homogeneous) pack(own);
  }
}

template <class V>
void Cells<V>::store(void* array, const TileBatch& batch, V* from, T corner) const {
  const int cell = group_.cell;
  T* to = static_cast<T*>(array);
  if (batch.starts) {
    for (int tile = 0; tile < batch.count && group_.is_homogeneous; ++tile) unpack(from + tile * 16, corner);
    return store_stretches(to, cell, batch, from);
  }
  int tile = 0, dense = dense_tiles(batch);
  with_shuffles(cell, [&](auto size) {
    T* next = to + start_of(batch);
    int64_t step = step_of(batch);
    for (; tile < dense; ++tile) Rows{0, W}.store(next + tile * step, size, from + tile * size);
  });
  for (; tile < dense && cell >= W; ++tile) {
    if (group_.is_homogeneous) unpack(from + tile * 16, corner);
    store_squares(to + start_of(batch) + tile * step_of(batch), cell, from + int64_t(tile) * cell);
  }
  for (; tile < dense && 2 * cell >= W; ++tile)
    store_short(to + start_of(batch) + tile * step_of(batch), cell, from + tile * cell);
  for (int64_t offsets[W]; tile < tiles(batch); ++tile) {
    V* own = from + int64_t(tile) * cell;
    if (group_.is_homogeneous) unpack(own, corner);
    place(batch, tile, group_.point_size, offsets);
    T* rows[W];
    int count = lanes(batch, tile);
    BT_UNROLL
    for (int lane = 0; lane < W; ++lane) rows[lane] = lane < count ? to + offsets[lane] : nullptr;
    scatter_rows<false>(rows, cell, own);
  }
}

template <class V>
void Cells<V>::load_numbers(const void* array, const TileBatch& batch, V* to) const {
  const T* from = static_cast<const T*>(array);
  if (batch.starts) return load_stretches(from, 1, batch, to);
  for (int tile = 0; tile < tiles(batch); ++tile) {
    int count = lanes(batch, tile);
    if (batch.copy_lanes) {
      to[tile] = select(is_below(count), V(from[batch.row(tile)]), V(0));
    } else if (!batch.rows) {
      to[tile] = load_first(from + batch.first + tile * W, count);
    } else {
      T numbers[W] = {};
      for (int lane = 0; lane < count; ++lane) numbers[lane] = from[batch.rows[tile * W + lane]];
      to[tile] = load_vector(numbers);
    }
  }
}

template <class V>
void Cells<V>::store_numbers(void* array, const TileBatch& batch, const V* from) const {
  T* to = static_cast<T*>(array);
  if (batch.starts) return store_stretches(to, 1, batch, from);
  bool adds = group_.offset > 0 || batch.copy > 0;
  for (int tile = 0; tile < tiles(batch); ++tile) {
    int count = lanes(batch, tile);
    auto put = [&](T& place, T number) { place = adds ? place + number : number; };
    if (batch.copy_lanes) {
      put(to[batch.row(tile)], reduce(select(is_below(count), from[tile], V(0)), [](V a, V b) { return a + b; }));
    } else if (!batch.rows) {
      T* own = to + batch.first + tile * W;
      store_first(own, count, adds ? load_first(own, count) + from[tile] : from[tile]);
    } else {
      for (int lane = 0; lane < count; ++lane) put(to[batch.rows[tile * W + lane]], from[tile][lane]);
    }
  }
}

template class Cells<Lanes<float>>;
template class Cells<Lanes<double>>;

}  // namespace bezier::BT_TARGET
