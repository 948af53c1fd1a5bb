// Runs a MapCall on the CPU. All parts of a cell are moved at once, and each is then handed to its own geometry.
#pragma once

#include "algorithms/map_programs.h"
#include "cpu/cells.h"
#include "cpu/threads.h"

namespace bezier::BT_TARGET {

// One part's program without its type. `run` applies it to a batch of tiles.
template <class V>
struct PartMap {
  int64_t bytes;
  void (*run)(const MapCall& call, const Part& part, Slots<V> slots, int tiles, V weight, const V* seeds, V* results,
              Arena);

  PartMap() = default;

  template <class Program>
  PartMap(const Program& program, const MapCall& call) : bytes(program.bytes(call)), run(&each<Program>) {}

 private:
  template <class Program>
  static BT_FLATTEN void each(const MapCall& given, const Part& part, Slots<V> slots, int tiles, V weight,
                              const V* seeds, V* results, Arena arena) {
    const MapCall& __restrict call = given;
    const Program program{decltype(Program::geometry)(part.size)};
    auto for_each_tile = [&](auto body) BT_INLINE_LAMBDA {
      for (int tile = 0; tile < tiles; ++tile)
        body(tile, Slots<V>{slots.first + tile * call.group.cell, slots.spacing});
    };
    if constexpr (requires { typename Program::State; }) {
      typename Program::State states[Cells<V>::kMaxTiles];
      for (int end = 0; end < 2; ++end)
        for_each_tile([&](int tile, Slots<V> own) BT_INLINE_LAMBDA { program.to_internal(own, end, states[tile]); });
      for (int tile = 0; tile < tiles; ++tile)
        results[tile] += program.measure(call, weight, seeds[tile], states[tile]);
      for (int end = 0; end < 2; ++end) {
        if (call.out[end])
          for_each_tile([&](int tile, Slots<V> own) BT_INLINE_LAMBDA { program.to_external(own, end, states[tile]); });
      }
    } else {
      for_each_tile([&](int tile, Slots<V> own)
                        BT_INLINE_LAMBDA { results[tile] += program.run(call, own, weight, seeds[tile], arena); });
    }
  }
};

template <class V>
class MapRunner {
 public:
  static constexpr int W = V::kWidth;

  MapRunner(const MapCall& call, Host& host) : call_(call), host_(host) {}

  template <class Program>
  void add(int part, const Program& program) {
    parts_[part] = PartMap<V>(program, call_);
    bytes_ = greater(bytes_, parts_[part].bytes);
  }

  void finish() const {
    const Group& group = call_.group;
    int tiles = Cells<V>::tiles_for(group, call_.reads + call_.writes);
    int64_t spacing = int64_t(tiles) * group.cell, slots = (call_.reads + call_.writes) * spacing;
    bool has_copy_lanes = Cells<V>::has_copies_in_lanes(group);
    int at_once = has_copy_lanes ? tiles : tiles * W;
    int64_t worth = divide_up(call_.pass == Pass::kValue ? 12288 : 6144, group.copies * group.cell);
    int64_t size = divide_up(greater(worth, call_.rows / 256), at_once) * at_once;
    for_each_block(
        host_, divide_up(call_.rows, size), Arena::bytes<V>(slots) + bytes_, [&](int64_t block, Arena arena) {
          Slots<V> room{arena.take<V>(slots), spacing};
          for (int64_t first = block * size, end = lesser(first + size, call_.rows); first < end; first += at_once) {
            for (int64_t copy = 0; copy < group.copies; copy += has_copy_lanes ? W : 1) {
              int copy_lanes = has_copy_lanes ? int(lesser(group.copies - copy, int64_t(W))) : 0;
              int count = int(lesser(end - first, int64_t(at_once)));
              run({.first = first, .count = count, .copy = copy, .copy_lanes = copy_lanes}, room, arena);
            }
          }
        });
  }

 private:
  void run(const TileBatch& batch, Slots<V> slots, Arena arena) const {
    const Group& group = call_.group;
    Cells<V> cells(group);
    V seeds[Cells<V>::kMaxTiles] = {}, results[Cells<V>::kMaxTiles] = {};
    for (int i = 0; i < call_.reads; ++i) {
      if (call_.in[i]) cells.load(call_.in[i], call_.is_shared[i], batch, slots[i]);
    }
    if (call_.seeds) cells.load_numbers(call_.seeds, batch, seeds);
    for (int i = 0; i < group.count; ++i) {
      Slots<V> own{slots.first + group.parts[i].first, slots.spacing};
      parts_[i].run(call_, group.parts[i], own, cells.tiles(batch), cells.weight(i, batch), seeds, results, arena);
    }
    for (int i = 0; i < call_.writes; ++i) {
      bool is_point = i == 0 && call_.pass == Pass::kValue && call_.shape.gives_point;
      if (call_.out[i]) cells.store(call_.out[i], batch, slots[call_.reads + i], is_point);
    }
    if (call_.results) cells.store_numbers(call_.results, batch, results);
  }

  const MapCall& call_;
  Host& host_;
  PartMap<V> parts_[Group::kMaxParts];
  int64_t bytes_ = 0;
};

}  // namespace bezier::BT_TARGET
