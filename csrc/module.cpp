// bezier_torch._C. Importing it registers the CPU operators; the module itself only reports and chooses.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "cuda/emulator.h"
#include "instruction_sets.h"
#include "kernel_list.h"

PYBIND11_MODULE(_C, module) {
  module.attr("compiler") = BT_COMPILER;
  module.def("instruction_set", [] { return bezier::instruction_set().name; });
  module.def("choose_instruction_set", &bezier::choose_instruction_set);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const auto& set : bezier::instruction_sets()) names.push_back(set.name);
    return names;
  });
  module.def("kernels", [] {
    pybind11::list rows;
    for (const auto& [number, name, columns, least_size, size, families] : bezier::kernel_list()) {
      rows.append(pybind11::make_tuple(number, name, columns, least_size, size, families));
    }
    return rows;
  });
#ifdef BT_HAS_EMULATED_CUDA
  module.def("record_launches", [](bool is_on) {
    pybind11::list rows;
    for (const auto& [kernel, blocks, threads, has_worked] : bezier::emulator::record(is_on)) {
      rows.append(pybind11::make_tuple(kernel, blocks, threads, has_worked));
    }
    return rows;
  });
#endif
}
