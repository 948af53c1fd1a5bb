#include "launchers/maps.h"

#include "launchers/dispatch.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

void launch(const MapCall& given, Host& host) {
  MapCall call = given;
  bool may_be_taped = call.pass != Pass::kValue && call.shape.outputs > 0;
  if (!may_be_taped) call.group = split_over_warp(call.group);
  with_lanes(call.is_double, [&]<class V>(V) {
    MapRunner<V> runner(call, host);
    for (int i = 0; i < call.group.count; ++i) {
      with_geometry(call.group.parts[i],
                    [&]<class G>(G geometry) { MapLauncher<G, V>::add(geometry, call, i, runner); });
    }
    runner.finish();
  });
}

}  // namespace bezier::BT_TARGET
