#include "geometry/registry.h"
#include "launchers/maps.h"

namespace bezier::BT_TARGET {

template <class V>
static void add(MapRunner<V>& runner, int number, const Part& part) {
  with_geometry(part, [&]<class G>(G geometry) { runner.add(number, TapedPullback<G, V>{geometry}); });
}

void add_taped(MapRunner<Lanes<float>>& runner, int number, const Part& part) { add(runner, number, part); }
void add_taped(MapRunner<Lanes<double>>& runner, int number, const Part& part) { add(runner, number, part); }

}  // namespace bezier::BT_TARGET
