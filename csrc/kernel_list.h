// The entries of geometry/registry.h as plain data, for the operators' checks and for Python.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace bezier {

struct KernelInfo {
  int number;
  std::string name;
  int columns;                        // of a point that is a matrix, or else 0
  int least_size;                     // the fewest coordinates that a point may have
  int size;                           // the coordinates of a point, or 0 if any number will do
  std::vector<std::string> families;  // the kinds of operator that it has

  bool serves(int64_t coordinates) const {
    return size ? coordinates == size : coordinates >= least_size && (!columns || coordinates % columns == 0);
  }
};

// Of the entries with one number, the first that serves a size is used.
const std::vector<KernelInfo>& kernel_list();

}  // namespace bezier
