// The kernels of pretend.py. The device's memory is the host's, and torch's CPU code does the sums.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <torch/library.h>

using at::IntArrayRef;
using at::Tensor;
using std::optional;

extern "C" {
struct Panel { int64_t reads, uploads, has_float64; } panel{0, 0, 1};
}

namespace {

constexpr auto kPretend = c10::DeviceType::PrivateUse1;
const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);
at::Generator generator;

struct Memory : at::Allocator {
  at::DataPtr allocate(size_t bytes) override {
    void* block = c10::alloc_cpu(bytes);
    return {block, block, c10::free_cpu, {kPretend, 0}};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} memory;

at::ScalarType supported(optional<at::ScalarType> asked) {
  auto dtype = c10::dtype_or_default(asked);
  TORCH_CHECK_TYPE(panel.has_float64 || dtype != at::kDouble, "This device has no float64");
  return dtype;
}

Tensor empty(IntArrayRef shape, optional<at::ScalarType> dtype, optional<at::Layout>,
             optional<at::Device>, optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(shape, &memory, kKeys, supported(dtype), format);
}

Tensor empty_strided(IntArrayRef shape, IntArrayRef strides, optional<at::ScalarType> dtype,
                     optional<at::Layout>, optional<at::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(shape, strides, &memory, kKeys, supported(dtype));
}

Tensor& set_storage(Tensor& self, at::Storage storage, int64_t offset, IntArrayRef shape,
                    IntArrayRef strides) {
  auto* impl = self.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(std::move(storage));
  impl->set_storage_offset(offset);
  strides.empty() ? impl->set_sizes_contiguous(shape) : impl->set_sizes_and_strides(shape, strides);
  return self;
}

const Tensor& resize(const Tensor& self, IntArrayRef shape, optional<at::MemoryFormat>) {
  if (self.sizes() == shape) return self;
  self.unsafeGetTensorImpl()->set_sizes_contiguous(shape);
  const auto& storage = self.storage();
  if (size_t bytes = self.nbytes() + self.storage_offset() * self.itemsize(); bytes > storage.nbytes()) {
    auto larger = memory.allocate(bytes);
    memory.copy_data(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(bytes);
  }
  return self;
}

Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.scalar_type());
}

Tensor copy(const Tensor& from, const Tensor& to, bool) {
  panel.reads += to.is_cpu();
  panel.uploads += from.is_cpu();
  if (to.numel()) on_host(to).copy_(on_host(from));
  return to;
}

Tensor resize_and_copy(const Tensor& from, const Tensor& to) {
  return copy(from, to.resize_(from.sizes()), false);
}

at::Scalar item(const Tensor& self) {
  panel.reads++;
  return on_host(self).item();
}

void swap_generators() {
  at::Generator cpu = at::detail::getDefaultCPUGenerator();
  Tensor state = cpu.get_state();
  cpu.set_state(generator.get_state());
  generator.set_state(state);
}

// Every other operator. Its trip to the CPU is no transfer, unless a real device would wait too.
void compute(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (const auto& argument : torch::jit::last(stack, op.schema().arguments().size())) {
    if (!argument.isTensor() && !argument.isTensorList()) continue;
    for (const auto& tensor : argument.isTensor() ? std::vector{argument.toTensor()} : argument.toTensorVector())
      TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || !tensor.dim(),
                  "Expected all tensors to be on the same device, in ", op.schema().name());
  }
  if (op.schema().name() == "aten::native_batch_norm")  // its schema hides that it changes these
    for (auto running : {stack->end() - 5, stack->end() - 4})
      if (running->isTensor() && running->toTensor().defined()) *running = on_host(running->toTensor());
  const bool draws = op.hasTag(at::Tag::nondeterministic_seeded);
  Panel after = panel;
  after.reads += op.hasTag(at::Tag::data_dependent_output) || op.schema().name() == "aten::nonzero";
  if (draws) swap_generators();
  auto finish = c10::make_scope_exit([&] {
    if (draws) swap_generators();
    panel = after;
  });
  at::native::cpu_fallback(op, stack);
}

auto computed() { return torch::CppFunction::makeFromBoxedFunction<compute>(); }

}  // namespace

REGISTER_ALLOCATOR(kPretend, &memory)

TORCH_LIBRARY(pretend, library) {
  library.def("draw_from(Generator? own) -> ()", [](optional<at::Generator> own) { generator = *own; });
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) { library.fallback(computed()); }

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty)
      .impl("empty_strided", empty_strided)
      .impl("resize_", resize)
      .impl("set_.source_Storage", at::native::set_)
      .impl("set_.source_Storage_storage_offset", set_storage)
      .impl("_copy_from", copy)
      .impl("_copy_from_and_resize", resize_and_copy)
      .impl("_local_scalar_dense", item)
      .impl("view", at::native::view)
      .impl("unfold", at::native::unfold)
      .impl("as_strided", at::native::as_strided_tensorimpl)
      .impl("_reshape_alias", at::native::_reshape_alias)
      .impl("convolution", computed())
      .impl("convolution_backward", computed());
}
