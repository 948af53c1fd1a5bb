#include "launchers/maps.h"

#include "geometry/registry.h"

namespace bezier::BT_TARGET {

void launch(const MapCall& given, Host& host) {
  MapCall call = given;
  bool may_be_taped = call.pass != Pass::kValue && call.shape.outputs > 0;
  if (!may_be_taped) call.group = shared_out(call.group);
  with_lanes(call.is_double, [&]<class V>(V) {
    MapRunner<V> runner(call, host);
    for (int i = 0; i < call.group.count; ++i) {
      const Part& part = call.group.parts[i];
      with_geometry(part, [&]<class G>(G geometry) {
        if constexpr (G::kConverts) {
          if (call.kind == Map::kDist2) return runner.add(i, ChartDistance<G, V>{geometry});
        }
        if (call.pass == Pass::kValue) return runner.add(i, MapValue<G, V>{geometry});
        if (LossPullback<G, V>::serves(call.kind)) return runner.add(i, LossPullback<G, V>{geometry});
        add_taped(runner, i, part);
      });
    }
    runner.finish();
  });
}

}  // namespace bezier::BT_TARGET
