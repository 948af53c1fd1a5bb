// What geometry/registry.h holds, as data for the operators' checks and for Python.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace bezier {

struct KernelInfo {
  int number;
  std::string name;
  int columns;                        // of a point that is a matrix, or else 0
  int least_size;                     // in coordinates
  int size;                           // or 0 for any
  std::vector<std::string> families;  // of operators

  bool serves(int64_t coordinates) const {
    return size ? coordinates == size : coordinates >= least_size && (!columns || coordinates % columns == 0);
  }
};

// Of the entries with one number, the first that serves a size is used.
const std::vector<KernelInfo>& kernel_list();

}  // namespace bezier
