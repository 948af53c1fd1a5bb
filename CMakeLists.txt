# setup.py drives this file. Without BEZIER_TORCH_ROOT it builds only the kernels' own test, which needs no torch.
cmake_minimum_required(VERSION 3.25)
project(bezier_torch CXX)

set(BEZIER_TORCH_ROOT "" CACHE PATH "The folder of the torch package")
set(BEZIER_CUDA_ARCHITECTURES "" CACHE STRING "Build the CUDA operators for these architectures")
set(BEZIER_INSTRUCTION_SETS "avx2;avx512" CACHE STRING "Those to build on x86-64 beside the baseline, or `native`")
option(BEZIER_SANITIZE "Build under ASan and UBSan" OFF)
option(BEZIER_EMULATE_CUDA "Add the CUDA kernels on an emulated grid as a further instruction set" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
# Torch is imported first, so its libraries need no search path, and the binary keeps no trace of where it was built.
set(CMAKE_SKIP_RPATH ON)
set(host_options -Wall -Wno-psabi -Wno-maybe-uninitialized -Wno-unknown-warning-option -Wno-for-loop-analysis
                 -fno-math-errno -ffp-contract=fast "-ffile-prefix-map=${PROJECT_BINARY_DIR}/=")
if(BEZIER_SANITIZE)
  list(APPEND host_options -O0 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
                           -fno-sanitize=null,pointer-overflow)  # ASan sees what these would, in less time.
  add_link_options(-fsanitize=address,undefined)
else()
  list(APPEND host_options -O2 "$<$<CXX_COMPILER_ID:GNU>:-fpeel-loops$<SEMICOLON>-fvect-cost-model=dynamic>")
endif()
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:${host_options}>")

# Links a folder of sources or headers into the build folder, and sets the variable `name` to the link's path.
# With ccache, the compiler then sees the same relative paths wherever the checkout, the build and torch are.
function(link_folder name folder)
  file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/links)
  file(CREATE_LINK ${folder} ${PROJECT_BINARY_DIR}/links/${name} SYMBOLIC)
  set(${name} ${PROJECT_BINARY_DIR}/links/${name} PARENT_SCOPE)
endfunction()

link_folder(csrc ${PROJECT_SOURCE_DIR}/csrc)
include_directories(${csrc})
find_program(CCACHE ccache NO_CACHE)
foreach(language CXX CUDA)
  if(CCACHE AND NOT CMAKE_${language}_COMPILER_LAUNCHER)
    set(CMAKE_${language}_COMPILER_LAUNCHER env CCACHE_BASEDIR=${PROJECT_BINARY_DIR} CCACHE_NOHASHDIR=1 ${CCACHE})
  endif()
endforeach()

include(csrc/translation_units.cmake)
set_source_files_properties(${quick_cpu} ${quick_cuda} PROPERTIES COMPILE_DEFINITIONS BT_QUICK_BUILD)
set(quick_options -O1)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # These passes take a tenth of the time, and make this code no faster.
  list(APPEND quick_options -fno-tree-dominator-opts -fno-thread-jumps -fno-tree-bit-ccp -fno-tree-pta -fno-ipa-modref)
endif()
set_source_files_properties(${quick_cpu} PROPERTIES COMPILE_OPTIONS "${quick_options}")

add_library(kernels STATIC ${csrc}/instruction_sets.cpp ${csrc}/kernel_list.cpp)

# Compiles the CPU kernels into the namespace `name`, with the remaining arguments as options.
function(add_instruction_set name is_tuned)
  if(is_tuned AND NOT BEZIER_SANITIZE)
    # The linker keeps the first copy of a function, so it must take the tuned units before the quick ones. It takes a
    # unit from the library only once something needs it, so the shared units, which need all others, come first.
    add_library(${name} OBJECT ${shared_cpu} ${tuned_cpu} ${quick_cpu})
  else()
    add_library(${name} OBJECT ${whole_cpu} ${shared_cpu})
    target_compile_definitions(${name} PRIVATE BT_QUICK_BUILD)
  endif()
  target_compile_definitions(${name} PRIVATE BT_TARGET=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

function(add_wide_instruction_set name bits)
  # Without these GCC copies small matrices by string instructions, which are slow to start.
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 12)
    set(copies -mmove-max=${bits} -mstore-max=${bits})
  elseif(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    set(copies -mstringop-strategy=libcall)
  endif()
  add_instruction_set(${name} ON ${ARGN} -mfma -fno-trapping-math ${copies})
endfunction()

if(BEZIER_INSTRUCTION_SETS STREQUAL "native")
  set(is_native ON)
  execute_process(COMMAND ${CMAKE_CXX_COMPILER} -march=native -dM -E -x c++ /dev/null OUTPUT_VARIABLE features)
  if(features MATCHES "__AVX512BW__")
    set(BEZIER_INSTRUCTION_SETS avx512)
  elseif(features MATCHES "__AVX2__")
    set(BEZIER_INSTRUCTION_SETS avx2)
  endif()
endif()
set(wide_sets "")
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(wide_sets ${BEZIER_INSTRUCTION_SETS})
  list(FILTER wide_sets INCLUDE REGEX "^avx")
endif()
if(NOT wide_sets)
  add_instruction_set(baseline ON)
elseif(BEZIER_SANITIZE)
  # The sanitizers take long, and the same launchers serve all widths.
  target_compile_definitions(kernels PRIVATE BT_NO_BASELINE)
elseif(is_native)
  # In a build for one machine that has wider vectors, only tests run the baseline.
  add_instruction_set(baseline OFF -O0)
else()
  # Few processors lack AVX2, so the others need not wait for the baseline's tuning.
  add_instruction_set(baseline OFF -O1)
endif()
if("avx2" IN_LIST wide_sets)
  add_wide_instruction_set(avx2 256 -mavx2)
  target_compile_definitions(kernels PRIVATE BT_HAS_AVX2)
endif()
if("avx512" IN_LIST wide_sets)
  add_wide_instruction_set(avx512 512 -mavx512f -mavx512dq -mavx512vl -mavx512bw)
  target_compile_definitions(kernels PRIVATE BT_HAS_AVX512)
endif()

if(BEZIER_EMULATE_CUDA)
  set_source_files_properties(${whole_cuda} ${shared_cuda} PROPERTIES LANGUAGE CXX)
  add_library(emulated OBJECT ${whole_cuda} ${shared_cuda} ${csrc}/cuda/emulator.cpp)
  target_compile_definitions(emulated PRIVATE BT_TARGET=cuda BT_SCALAR BT_EMULATED BT_QUICK_BUILD)
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:emulated>)
  target_compile_definitions(kernels PUBLIC BT_HAS_EMULATED_CUDA)
endif()

if(EXISTS ${PROJECT_SOURCE_DIR}/tests/native)  # An sdist has no tests.
  link_folder(native_tests ${PROJECT_SOURCE_DIR}/tests/native)
  add_executable(host_test ${native_tests}/host_test.cpp)
  target_link_libraries(host_test PRIVATE kernels)
endif()
if(NOT BEZIER_TORCH_ROOT)
  return()
endif()

link_folder(torch ${BEZIER_TORCH_ROOT}/include)
link_folder(pybind11 ${BEZIER_PYBIND11_INCLUDE})
add_library(stable_torch INTERFACE)
target_include_directories(stable_torch SYSTEM INTERFACE ${torch})
target_compile_definitions(stable_torch INTERFACE TORCH_TARGET_VERSION=0x020a000000000000)
# GCC resolves the link in the paths of system headers, where that makes them shorter.
target_compile_options(stable_torch INTERFACE "-ffile-prefix-map=${BEZIER_TORCH_ROOT}=torch")
target_link_directories(stable_torch INTERFACE "${BEZIER_TORCH_ROOT}/lib")
target_link_libraries(stable_torch INTERFACE torch_cpu)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
# The unoptimised module.cpp comes last, since the linker keeps the first copy of a function.
Python_add_library(_C MODULE WITH_SOABI ${csrc}/register_cpu.cpp ${csrc}/module.cpp)
set_source_files_properties(${csrc}/module.cpp PROPERTIES COMPILE_OPTIONS -O0)  # No operator passes through it.
target_include_directories(_C SYSTEM PRIVATE ${pybind11})
target_compile_definitions(_C PRIVATE NDEBUG "BT_COMPILER=\"${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}\"")
target_link_libraries(_C PRIVATE kernels stable_torch)

if(BEZIER_CUDA_ARCHITECTURES)
  set(CMAKE_CUDA_ARCHITECTURES ${BEZIER_CUDA_ARCHITECTURES})
  set(CMAKE_CUDA_STANDARD 20)
  set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
  enable_language(CUDA)
  add_library(cuda_kernels OBJECT ${register_cuda} ${tuned_cuda} ${shared_cuda} ${quick_cuda})
  target_compile_definitions(cuda_kernels PRIVATE BT_TARGET=cuda BT_SCALAR NDEBUG)
  if(NOT CCACHE)  # ccache makes the paths relative itself, and would miss on an option that holds one.
    target_compile_options(cuda_kernels PRIVATE "-Xcompiler=-ffile-prefix-map=${PROJECT_BINARY_DIR}/=")
  endif()
  # Most of nvcc's time goes to unrolling loops over points of any size, which wait for memory anyway.
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.9)
    set_source_files_properties(${tuned_cuda} PROPERTIES COMPILE_OPTIONS --Ofast-compile=min)
    set_source_files_properties(${quick_cuda} PROPERTIES COMPILE_OPTIONS --Ofast-compile=mid)
  endif()
  add_library(_cuda MODULE ${csrc}/register_cuda.cpp ${csrc}/kernel_list.cpp $<TARGET_OBJECTS:cuda_kernels>)
  set_target_properties(_cuda PROPERTIES LINKER_LANGUAGE CUDA CUDA_RUNTIME_LIBRARY Static)
  target_compile_definitions(_cuda PRIVATE USE_CUDA NDEBUG)
  add_library(torch_cuda_stub SHARED ${csrc}/cuda/torch_cuda_stub.cpp)
  set_target_properties(torch_cuda_stub PROPERTIES OUTPUT_NAME torch_cuda LIBRARY_OUTPUT_DIRECTORY stub)
  target_link_libraries(_cuda PRIVATE stable_torch torch_cuda_stub)
  # A missing symbol fails the link or the load, and never a launch.
  target_link_options(_cuda PRIVATE "LINKER:--no-undefined,-z,now")
endif()
