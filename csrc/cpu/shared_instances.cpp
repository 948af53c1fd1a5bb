#include "cpu/shared_instances.h"

namespace bezier::BT_TARGET {

BT_SHARED_INSTANCES(template, Lanes<float>)
BT_SHARED_INSTANCES(template, Lanes<double>)

}  // namespace bezier::BT_TARGET
