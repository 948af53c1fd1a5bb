// bezier_torch._C. Importing it registers the CPU operators; the module itself only reports and chooses.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "instruction_sets.h"

PYBIND11_MODULE(_C, module) {
  module.attr("compiler") = BT_COMPILER;
  module.def("instruction_set", [] { return bezier::instruction_set().name; });
  module.def("choose_instruction_set", &bezier::choose_instruction_set);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const auto& set : bezier::instruction_sets()) names.push_back(set.name);
    return names;
  });
}
