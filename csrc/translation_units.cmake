# Generates the kernels' translation units in units/ of the build folder. Each geometry has its own, so that a change to
# one geometry rebuilds no other. A unit includes several source files, which then share their template instances.
#
# It sets these lists of units:
#   tuned_cpu, tuned_cuda    the kernels that are compiled for speed
#   quick_cpu, quick_cuda    the rarer derivatives, which are compiled with less effort
#   whole_cpu, whole_cuda    both of those in one unit for each geometry, for builds that tune nothing
#   register_cuda            the kernels that must keep their triangles in registers
#   shared_cpu, shared_cuda  the code that is the same for all geometries

# A geometry that is built on another joins that one's units, so that the code they share is compiled once.
set(unit_of_rotation_matrices quaternions)
set(unit_of_log_euclidean flat)
set(unit_of_affine_spd flat)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS csrc/geometry/registry.h)
file(STRINGS csrc/geometry/registry.h entries REGEX "^ *entry<")
foreach(entry IN LISTS entries)
  if(NOT entry MATCHES "entry<(.+)>\\([0-9]+, \"([a-z0-9_]+)\"")
    message(FATAL_ERROR "An entry in csrc/geometry/registry.h must give its number and name on its first line:${entry}")
  endif()
  set(name ${CMAKE_MATCH_2})
  string(REGEX MATCHALL "[A-Za-z0-9_]+(<[^<>]*>)?" versions "${CMAKE_MATCH_1}")
  if(NOT DEFINED unit_of_${name})
    set(unit_of_${name} ${name})
  endif()
  set(unit ${unit_of_${name}})
  list(APPEND units ${unit})
  list(APPEND headers_of_${unit} geometry/${name}.h)
  list(APPEND versions_of_${unit} ${versions})
endforeach()
list(REMOVE_DUPLICATES units)

# Writes a unit that starts with `prologue` and includes the remaining arguments, and appends it to a list.
function(add_unit list file prologue)
  list(REMOVE_DUPLICATES ARGN)
  list(TRANSFORM ARGN REPLACE "(.+)" "#include \"\\1\"\n" OUTPUT_VARIABLE includes)
  string(JOIN "" text "${prologue}" ${includes})
  file(CONFIGURE OUTPUT units/${file} CONTENT "${text}" @ONLY)
  set(${list} ${${list}} ${PROJECT_BINARY_DIR}/units/${file} PARENT_SCOPE)
endfunction()

# Writes a unit for each geometry, which instantiates the given files of launchers/per_geometry for all its versions.
function(add_geometry_units list suffix)
  list(TRANSFORM ARGN PREPEND launchers/per_geometry/ OUTPUT_VARIABLE sources)
  foreach(unit IN LISTS units)
    set(macro "#define BT_INSTANTIATE(Launcher, ...)")
    foreach(version IN LISTS versions_of_${unit})
      string(APPEND macro " \\\n  template struct Launcher<${version} __VA_OPT__(,) __VA_ARGS__>;")
    endforeach()
    add_unit(${list} ${unit}${suffix} "${macro}\n" ${headers_of_${unit}} ${sources})
  endforeach()
  set(${list} ${${list}} PARENT_SCOPE)
endfunction()

set(tuned samples.cpp polygons.cpp maps.cpp sasaki.cpp fits.cpp)
set(quick third_derivatives.cpp polygon_derivatives.cpp map_derivatives.cpp sasaki_derivatives.cpp)
set(dispatch launchers/splines.cpp launchers/maps.cpp launchers/sasaki.cpp launchers/fits.cpp)

add_geometry_units(tuned_cpu .cpp ${tuned})
add_geometry_units(quick_cpu _derivatives.cpp ${quick})
add_geometry_units(whole_cpu _whole.cpp ${tuned} ${quick})
add_unit(shared_cpu dispatch.cpp "" ${dispatch} cpu/splines/worker_choice.cpp)
add_unit(shared_cpu samples.cpp "" cpu/splines/samples.cpp cpu/rows.cpp launchers/matrices.cpp)
add_unit(shared_cpu cells.cpp "" cpu/cells.cpp cpu/gather.cpp cpu/splines/part_worker.cpp cpu/shared_instances.cpp)

add_geometry_units(register_cuda _registers.cu curves_in_registers.cu)
add_geometry_units(tuned_cuda .cu ${tuned})
add_geometry_units(quick_cuda _derivatives.cu ${quick})
add_geometry_units(whole_cuda _whole.cu curves_in_registers.cu ${tuned} ${quick})
add_unit(shared_cuda dispatch.cu "" ${dispatch} cuda/samples.cu cuda/upload.cu)
add_unit(tuned_cuda matrices.cu "" launchers/matrices.cpp)
list(APPEND whole_cuda ${PROJECT_BINARY_DIR}/units/matrices.cu)
