// Runs a MapCall on CUDA, with one launch for each part.
#pragma once

#include "algorithms/map_programs.h"
#include "cuda/staging_tile.h"

namespace bezier::BT_TARGET {

template <class Program, class V>
struct MapKernel {
  using T = typename V::Real;

  Program program;
  MapCall call;
  StagingTile<V> stage;

  BT_INLINE void operator()(Block block) const {
    int64_t size = program.geometry.stored;
    stage.for_each_chunk(block, nullptr, [&](const Chunk& chunk) BT_INLINE_LAMBDA {
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        BT_KEEP_LOOP
        for (int i = 0; i < call.reads; ++i) stage.load(block, thread, chunk, call.in[i], call.is_shared[i], i * size);
      });
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (thread >= chunk.items()) return;
        V seed = call.seeds ? static_cast<const T*>(call.seeds)[chunk.row(thread)] : 0,
          weight = stage.weight(chunk.copy(thread));
        stage.result(block, thread) =
            program.run(call, {stage.of(block, thread), size}, weight, seed, block.arena(thread));
      });
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        BT_KEEP_LOOP
        for (int i = 0; i < call.writes; ++i) {
          bool is_point = i == 0 && call.pass == Pass::kValue && call.shape.gives_point;
          if (call.out[i]) stage.store(block, thread, chunk, call.out[i], (call.reads + i) * size, is_point);
        }
        if (call.results) stage.store_results(block, thread, chunk, call.results);
      });
    });
  }
};

template <class V>
class MapRunner {
 public:
  MapRunner(const MapCall& call, Host& host) : call_(call), host_(host) {}

  template <class Program>
  void add(int part, const Program& program) {
    Scratch scratch(host_);
    int64_t entries = int64_t(call_.reads + call_.writes) * call_.group.parts[part].size;
    StagingTile<V> stage(call_.group, part, call_.rows, entries, program.bytes(call_), call_.results, host_);
    run_grid(MapKernel<Program, V>{program, call_, stage}, stage.grid(), host_);
  }

  void finish() const {}

 private:
  const MapCall& call_;
  Host& host_;
};

}  // namespace bezier::BT_TARGET
