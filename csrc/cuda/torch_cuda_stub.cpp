// Stands in for libtorch_cuda.so at link time, since the torch that we are built beside may have no CUDA. It is never
// installed: linking to it makes the loader look for this function in torch's own library of that name.
extern "C" __attribute__((visibility("default"))) void aoti_torch_get_current_cuda_stream() {}
