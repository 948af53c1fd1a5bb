// A stable radix sort of key-value pairs on CUDA. The device itself skips it if they are in order already: the host
// could not know that without waiting.
#pragma once

#include <utility>

#include "cuda/rows.h"

namespace bezier::BT_TARGET {

struct Pairs {
  int64_t *keys, *values;

  Pairs(int64_t count, Host& host) : keys(allocate<int64_t>(2 * count, host)), values(keys + count) {}
};

struct FindDescent {
  const int64_t* keys;
  int* is_unsorted;

  BT_INLINE void operator()(int64_t i, Arena) const {
    if (keys[i + 1] < keys[i]) *is_unsorted = 1;
  }
};

// One digit's pass: each tile counts its digits, one block sums those counts up, and each tile moves its pairs.
struct SortDigit {
  enum Step { kCount, kScan, kMove };
  static constexpr int kBits = 4, kDigits = 1 << kBits, kEach = 8, kThreads = Grid::kMaxThreads;
  static constexpr int64_t kTile = kEach * kThreads, kPitch = kThreads + 1;

  Pairs from, to;
  int64_t count, tiles;
  int64_t* starts;  // (digits, tiles)
  const int* is_unsorted;
  int shift;
  Step step;

  BT_INLINE void operator()(Block block) const {
    if (!*is_unsorted) return;
    auto* table = reinterpret_cast<int64_t*>(block.shared);  // (digits, threads)
    if (step == kScan) return scan(block, table);
    for (int64_t tile = block.index; tile < tiles; tile += block.blocks) {
      auto for_each_own = [&](int thread, auto body) BT_INLINE_LAMBDA {
        int64_t first = tile * kTile + thread * kEach;
        for (int64_t i = first; i < lesser(first + kEach, count); ++i)
          body(i, table[(from.keys[i] >> shift) % kDigits * kPitch + thread]);
      };
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        for (int digit = 0; digit < kDigits; ++digit) table[digit * kPitch + thread] = 0;
        for_each_own(thread, [](int64_t, int64_t& seen) BT_INLINE_LAMBDA { ++seen; });
      });
      block.phase([&](int digit) BT_INLINE_LAMBDA {
        if (digit >= kDigits) return;
        int64_t& start = starts[digit * tiles + tile];
        int64_t end = accumulate(table + digit * kPitch, kThreads, step == kMove ? start : 0);
        if (step == kCount) start = end;
      });
      if (step == kCount) continue;
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        for_each_own(thread, [&](int64_t i, int64_t& place) BT_INLINE_LAMBDA {
          to.keys[place] = from.keys[i];
          to.values[place] = from.values[i];
          ++place;
        });
      });
    }
  }

 private:
  // Replaces each number with the sum of `total` and those before it, and returns the sum of all.
  static BT_INLINE int64_t accumulate(int64_t* numbers, int64_t size, int64_t total) {
    for (int64_t i = 0; i < size; ++i) {
      int64_t own = numbers[i];
      numbers[i] = total;
      total += own;
    }
    return total;
  }

  BT_INLINE void scan(Block block, int64_t* sums) const {
    int64_t size = kDigits * tiles, each = divide_up(size, kThreads);
    auto share = [&](int thread) BT_INLINE_LAMBDA { return lesser(each, size - thread * each); };
    block.phase([&](int thread) BT_INLINE_LAMBDA {
      sums[thread] = 0;
      for (int64_t i = 0; i < share(thread); ++i) sums[thread] += starts[thread * each + i];
    });
    block.phase([&](int thread) BT_INLINE_LAMBDA { accumulate(sums, thread == 0 ? kThreads : 0, 0); });
    block.phase([&](int thread) BT_INLINE_LAMBDA {
      accumulate(starts + lesser(thread * each, size), share(thread), sums[thread]);
    });
  }
};

// Sorts the pairs in place. The keys must lie between 0 and `largest`.
inline void sort(Pairs pairs, int64_t count, int64_t largest, Host& host) {
  if (count < 2) return;
  Scratch scratch(host);
  int* is_unsorted = allocate<int>(1, host);
  zero(is_unsorted, sizeof(int), host);
  for_each(FindDescent{pairs.keys, is_unsorted}, count - 1, 0, host);

  int64_t tiles = divide_up(count, SortDigit::kTile);
  SortDigit pass{pairs,      Pairs(count, host), count, tiles, allocate<int64_t>(SortDigit::kDigits * tiles, host),
                 is_unsorted};
  // An even number of passes ends where it began.
  for (pass.shift = 0; pass.from.keys != pairs.keys || largest >> pass.shift; pass.shift += SortDigit::kBits) {
    for (SortDigit::Step step : {SortDigit::kCount, SortDigit::kScan, SortDigit::kMove}) {
      Grid grid((step == SortDigit::kScan ? 1 : tiles) * SortDigit::kThreads, 0);
      grid.shared_bytes = SortDigit::kDigits * SortDigit::kPitch * sizeof(int64_t);
      pass.step = step;
      run_grid(pass, grid, host);
    }
    std::swap(pass.from, pass.to);
  }
}

}  // namespace bezier::BT_TARGET
