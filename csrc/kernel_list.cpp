#include "kernel_list.h"

// This file only reads the geometries' constants, so it compiles them for scalars, in a namespace of its own.
#define BT_TARGET listed
#define BT_SCALAR
#include "geometry/registry.h"

namespace bezier {

const std::vector<KernelInfo>& kernel_list() {
  static const std::vector<KernelInfo> list = [] {
    std::vector<KernelInfo> found;
    listed::for_each_geometry([&]<class G>(int number, const char* name, listed::Type<G>) {
      std::vector<std::string> families{"curve"};
      if (G::kHasSasaki) families.push_back("sasaki");
      if (G::kHasFrames) families.push_back("fit");
      if (listed::kHasShooting<G>) families.push_back("shooting");
      found.push_back({.number = number,
                       .name = name,
                       .columns = G::kColumns,
                       .least_size = G::kLeastSize,
                       .size = listed::kStoredSize<G>,
                       .families = families});
    });
    return found;
  }();
  return list;
}

}  // namespace bezier
