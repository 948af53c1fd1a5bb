# setup.py drives this file. Without BEZIER_TORCH_ROOT it builds the kernels' own test, which needs no torch.
cmake_minimum_required(VERSION 3.25)
project(bezier_torch CXX)

set(BEZIER_TORCH_ROOT "" CACHE PATH "The folder of the torch package")
set(BEZIER_CUDA_ARCHITECTURES "" CACHE STRING "Build the CUDA operators for these architectures")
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
set(host_options -Wall -Wno-psabi -Wno-maybe-uninitialized -Wno-unknown-warning-option -fno-math-errno
                 -ffp-contract=fast "-ffile-prefix-map=${PROJECT_SOURCE_DIR}/=")
if(BEZIER_SANITIZE)
  list(APPEND host_options -O0 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
                           -fno-sanitize=null,pointer-overflow)  # ASan sees what these would, in less time.
  add_compile_definitions(BT_QUICK_BUILD)
  add_link_options(-fsanitize=address,undefined)
else()
  list(APPEND host_options -O2 "$<$<CXX_COMPILER_ID:GNU>:-fpeel-loops$<SEMICOLON>-fvect-cost-model=dynamic>")
endif()
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:${host_options}>")
include_directories(csrc)

set(cpu_sources curve_value curve_pullback curve_pushforward sasaki solvers sasaki_derivatives)
list(TRANSFORM cpu_sources REPLACE ".+" "csrc/cpu/\\0.cpp")
# GCC does not interleave independent chains of operations on x86 unless it is asked to.
set_source_files_properties(csrc/cpu/curve_value.cpp csrc/cpu/curve_pullback.cpp PROPERTIES COMPILE_OPTIONS
                            "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns$<SEMICOLON>-fsched-pressure>")
# The tape's memory traffic sets the pace there, and full optimisation would double the build's time.
if(NOT BEZIER_SANITIZE)
  set_source_files_properties(csrc/cpu/sasaki_derivatives.cpp PROPERTIES COMPILE_OPTIONS "-O1;-DBT_QUICK_BUILD")
  set_source_files_properties(csrc/module.cpp PROPERTIES COMPILE_OPTIONS -O1)
endif()
set_source_files_properties(csrc/cuda/sasaki_derivatives.cu PROPERTIES COMPILE_DEFINITIONS BT_QUICK_BUILD)
set(cuda_sources sasaki_derivatives curve_pullback curve_value sasaki solvers)
list(TRANSFORM cuda_sources REPLACE ".+" "csrc/cuda/\\0.cu")

add_library(kernels STATIC csrc/instruction_sets.cpp)

function(add_instruction_set name)
  add_library(${name} OBJECT ${cpu_sources})
  target_compile_definitions(${name} PRIVATE BT_TARGET=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # Without the last two options GCC copies small matrices by string instructions, which are slow to start.
  if(NOT BEZIER_SANITIZE) # The narrowest and the widest vectors cover the index arithmetic.
    add_instruction_set(avx2 -mavx2 -mfma -fno-trapping-math "$<$<CXX_COMPILER_ID:GNU>:-mmove-max=256$<SEMICOLON>-mstore-max=256>")
    target_compile_definitions(kernels PRIVATE BT_HAS_AVX2)
  endif()
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -fno-trapping-math
                      "$<$<CXX_COMPILER_ID:GNU>:-mmove-max=512$<SEMICOLON>-mstore-max=512>")
  target_compile_definitions(kernels PRIVATE BT_HAS_AVX512)
endif()

if(BEZIER_EMULATE_CUDA)
  set_source_files_properties(${cuda_sources} PROPERTIES LANGUAGE CXX)
  add_library(emulated OBJECT ${cuda_sources})
  target_compile_definitions(emulated PRIVATE BT_TARGET=cuda BT_SCALAR)
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:emulated>)
  target_compile_definitions(kernels PRIVATE BT_HAS_EMULATED_CUDA)
endif()

if(NOT BEZIER_TORCH_ROOT)
  add_executable(host_test tests/native/host_test.cpp)
  target_link_libraries(host_test PRIVATE kernels)
  return()
endif()

add_library(stable_torch INTERFACE)
target_include_directories(stable_torch SYSTEM INTERFACE "${BEZIER_TORCH_ROOT}/include")
target_compile_definitions(stable_torch INTERFACE TORCH_TARGET_VERSION=0x020a000000000000)
target_compile_options(stable_torch INTERFACE "-ffile-prefix-map=${BEZIER_TORCH_ROOT}=torch")
target_link_directories(stable_torch INTERFACE "${BEZIER_TORCH_ROOT}/lib")
target_link_libraries(stable_torch INTERFACE torch_cpu)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
Python_add_library(_C MODULE WITH_SOABI csrc/module.cpp csrc/register_cpu.cpp)
target_include_directories(_C SYSTEM PRIVATE "${BEZIER_PYBIND11_INCLUDE}")
target_compile_definitions(_C PRIVATE NDEBUG "BT_COMPILER=\"${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}\"")
target_link_libraries(_C PRIVATE kernels stable_torch)

if(BEZIER_CUDA_ARCHITECTURES)
  set(CMAKE_CUDA_ARCHITECTURES ${BEZIER_CUDA_ARCHITECTURES})
  set(CMAKE_CUDA_STANDARD 20)
  set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
  enable_language(CUDA)
  add_library(cuda_kernels OBJECT ${cuda_sources})
  target_compile_definitions(cuda_kernels PRIVATE BT_TARGET=cuda BT_SCALAR NDEBUG)
  target_compile_options(cuda_kernels PRIVATE -O3 "-Xcompiler=-ffile-prefix-map=${PROJECT_SOURCE_DIR}/=")
  add_library(_cuda MODULE csrc/register_cuda.cpp $<TARGET_OBJECTS:cuda_kernels>)
  set_target_properties(_cuda PROPERTIES LINKER_LANGUAGE CUDA CUDA_RUNTIME_LIBRARY Static)
  target_compile_definitions(_cuda PRIVATE USE_CUDA NDEBUG)
  add_library(torch_cuda_stub SHARED csrc/cuda/torch_cuda_stub.cpp)
  set_target_properties(torch_cuda_stub PROPERTIES OUTPUT_NAME torch_cuda LIBRARY_OUTPUT_DIRECTORY stub)
  target_link_libraries(_cuda PRIVATE stable_torch torch_cuda_stub)
  # A missing symbol fails the link or the load, and never a launch.
  target_link_options(_cuda PRIVATE "LINKER:--no-undefined,-z,now")
endif()
