// Gives a CPU build of torch a device "cuda:0", whose memory is the host's and whose kernels are the CPU's.
// The dispatch keys, CUDA's autocast and autograd's device thread are torch's own. It must be loaded before torch is.
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/CachingHostAllocator.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/native/transformers/attention.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/InferenceMode.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <map>
#include <mutex>
#include <set>

using namespace c10;
using at::Tensor;
using std::optional;
using std::string;

// Python reads and writes this as `library.State`, whose fields must stay the same.
struct State {
  int64_t used, peak, limit, has_grouped_kernel, refuses_waits, has_error, skips_products;
  int (*choose_attention)(int, int, int, int, int, int);
};
extern "C" {
State state{0, 0, INT64_MAX};
}

namespace {

const Device GPU(kCUDA, 0);
std::recursive_mutex mutex;
using Lock = std::lock_guard<std::recursive_mutex>;

struct Count {
  int64_t calls, bytes, multiply_adds;
};
// Tensors may be freed after the static objects are, so these never are.
auto& counts = *new std::map<string, Count>;
auto& allocated = *new std::map<void*, size_t>;
auto& pinned = *new std::map<const char*, size_t>;
thread_local bool is_inside_kernel = false;  // one that is written in Python, and counts itself

void count(const string& name, int64_t bytes = 0, int64_t multiply_adds = 0) {
  if (is_inside_kernel) return;
  TORCH_CHECK(name != "wait" || !state.refuses_waits, "called a synchronizing CUDA operation");
  Lock lock(mutex);
  Count& total = counts[name];
  total = {total.calls + 1, total.bytes + bytes, total.multiply_adds + multiply_adds};
}

// Memory

void release(void* address) {
  Lock lock(mutex);
  state.used -= allocated[address];
  allocated.erase(address);
  free(address);
}

struct DeviceAllocator : Allocator {
  DataPtr allocate(size_t size) override {
    if (!size) return {nullptr, nullptr, release, GPU};
    Lock lock(mutex);
    size = (size + 511) / 512 * 512;  // as CUDA's allocator rounds
    TORCH_CHECK_WITH(OutOfMemoryError, state.used + int64_t(size) <= state.limit,
                     "CUDA out of memory. Tried to allocate ", size, " bytes.");
    void* address = memset(aligned_alloc(512, size), 0xFF, size);  // NaN, so that reading unwritten memory shows
    state.used += allocated[address] = size;
    state.peak = std::max(state.peak, state.used);
    return {address, address, release, GPU};
  }
  DeleterFnPtr raw_deleter() const override { return release; }
  void copy_data(void* target, const void* source, size_t size) const override { memcpy(target, source, size); }
};
auto* device_allocator = new DeviceAllocator;

void release_pinned(void* address) {
  Lock lock(mutex);
  pinned.erase(static_cast<char*>(address));
  free(address);
}

struct PinnedAllocator : at::HostAllocator {
  DataPtr allocate(size_t size) override {
    Lock lock(mutex);
    char* address = static_cast<char*>(malloc(size + 1));
    pinned[address] = size + 1;
    return {address, address, release_pinned, Device(kCPU)};
  }
  void copy_data(void* target, const void* source, size_t size) const override { memcpy(target, source, size); }
  bool record_event(void*, void*, Stream) override { return true; }
  void empty_cache() override {}
  at::HostStats get_stats() override { return {}; }
  void reset_accumulated_stats() override {}
  void reset_peak_stats() override {}
};
auto* pinned_allocator = new PinnedAllocator;

bool is_pinned(const void* pointer) {
  Lock lock(mutex);
  auto* address = static_cast<const char*>(pointer);
  auto range = pinned.upper_bound(address);
  return range != pinned.begin() && (--range, address < range->first + range->second);
}

// Running the CPU's kernels

Tensor view_of(const Storage& storage, const Tensor& like, DispatchKey key) {
  auto view = at::detail::make_tensor<TensorImpl>(Storage(storage), DispatchKeySet(key), like.dtype());
  view.unsafeGetTensorImpl()->set_sizes_and_strides(like.sizes(), like.strides(), like.storage_offset());
  return view;
}

void grow(const Storage& storage, size_t size) {
  if (size <= storage.nbytes()) return;
  auto memory = device_allocator->allocate(size);
  if (storage.nbytes()) memcpy(memory.get(), storage.data(), storage.nbytes());
  storage.set_data_ptr_noswap(std::move(memory));
  storage.set_nbytes(size);
}

// The tensors of one call, each on the device and as a CPU tensor on the same memory.
struct Aliases {
  std::vector<std::pair<Storage, Storage>> storages;
  std::vector<std::pair<Tensor, Tensor>> tensors;

  Tensor on_host(const Tensor& tensor) {
    if (!tensor.defined() || !tensor.is_cuda()) return tensor;
    for (auto& [device, host] : tensors)
      if (device.is_same(tensor)) return host;
    return tensors.emplace_back(tensor, view_of(on_host(tensor.storage()), tensor, DispatchKey::CPU)).second;
  }

  Storage on_host(const Storage& storage) {
    for (auto& [device, host] : storages)
      if (device.is_alias_of(storage)) return host;
    Storage host(Storage::use_byte_size_t(), storage.nbytes(), DataPtr(storage.mutable_data(), Device(kCPU)),
                 GetCPUAllocator(), true);
    return storages.emplace_back(storage, host).second;
  }

  // A kernel may resize its output.
  void follow_resizing() {
    for (auto& [device, host] : storages) {
      if (device.data() == host.data()) continue;
      grow(device, host.nbytes());
      memcpy(device.mutable_data(), host.data(), host.nbytes());
    }
    for (auto& [device, host] : tensors)
      if (device.sizes() != host.sizes() || device.strides() != host.strides())
        device.unsafeGetTensorImpl()->set_sizes_and_strides(host.sizes(), host.strides(), host.storage_offset());
  }

  Tensor on_device(const Tensor& tensor) {
    if (!tensor.defined() || !tensor.is_cpu()) return tensor;
    for (auto& [device, host] : tensors)
      if (host.is_same(tensor)) return device;
    for (auto& [device, host] : storages) {
      if (!host.is_alias_of(tensor.storage())) continue;
      InferenceMode as_its_base(tensors.front().first.is_inference());
      return view_of(device, tensor, DispatchKey::CUDA);
    }
    Storage storage(Storage::use_byte_size_t(), tensor.storage().nbytes(), device_allocator, true);
    if (storage.nbytes()) memcpy(storage.mutable_data(), tensor.storage().data(), storage.nbytes());
    storages.emplace_back(storage, tensor.storage());
    return view_of(storage, tensor, DispatchKey::CUDA);
  }
};

IValue map_tensors(const IValue& value, const std::function<Tensor(const Tensor&)>& function) {
  if (value.isTensor()) return function(value.toTensor());
  if (value.isTensorList()) {
    List<Tensor> mapped;
    for (const Tensor& tensor : value.toTensorVector()) mapped.push_back(function(tensor));
    return mapped;
  }
  if (!value.isOptionalTensorList()) return value;
  List<optional<Tensor>> mapped;
  for (auto& tensor : value.toOptionalTensorVector()) mapped.push_back(tensor ? function(*tensor) : tensor);
  return mapped;
}

// An axis that is broadcast is read once.
int64_t bytes_of(const Tensor& tensor) {
  int64_t bytes = tensor.defined() ? tensor.itemsize() : 0;
  for (int axis = 0; bytes && axis < tensor.dim(); axis++) bytes *= tensor.stride(axis) ? tensor.size(axis) : 1;
  return bytes;
}

using Names = const std::set<string>;
Names INDEXING{"index", "index_put", "index_put_", "_index_put_impl_"};
Names WAITING{"_local_scalar_dense", "nonzero",  "equal",        "masked_select", "_unique2", "unique_consecutive",
              "unique_dim",          "bincount", "_linalg_eigh", "_linalg_svd"};
Names WITHOUT_KERNEL{"as_strided",      "view",    "_reshape_alias", "unfold", "view_as_real",
                     "view_as_complex", "resize_", "is_set_to"};
Names OVERWRITING{"copy_", "fill_", "zero_"};  // they do not read what they change
Names PRODUCTS{"mm", "bmm", "_grouped_mm"}, SUMMED_PRODUCTS{"addmm", "addmm_", "baddbmm", "baddbmm_"};

bool waits(const string& name, const IValue* arguments) {
  if (name == "_grouped_mm") return !state.has_grouped_kernel || arguments[0].toTensor().scalar_type() != kBFloat16;
  if (name == "repeat_interleave") return arguments[1].isNone();
  if (name == "copy_")
    return arguments[0].toTensor().device() != arguments[1].toTensor().device() && !arguments[2].toBool();
  if (!INDEXING.count(name)) return WAITING.count(name);
  for (auto& index : arguments[1].toOptionalTensorVector())
    if (index && index->defined() && (index->is_cpu() || index->scalar_type() == kBool)) return true;
  return false;
}

string label_of(const string& name, const IValue* arguments) {
  if (name != "copy_") return name;
  TORCH_CHECK_NOT_IMPLEMENTED(!arguments[1].toTensor().is_meta(), "Cannot copy out of meta tensor; no data!");
  return arguments[0].toTensor().is_cpu() ? "to_host" : arguments[1].toTensor().is_cpu() ? "to_device" : name;
}

int64_t multiply_adds_of(const string& name, const IValue* arguments) {
  if (!PRODUCTS.count(name) && !SUMMED_PRODUCTS.count(name)) return 0;
  const IValue* factors = arguments + SUMMED_PRODUCTS.count(name);
  return factors[0].toTensor().numel() * factors[1].toTensor().size(-1);
}

void run_on_cpu(const OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& schema = op.schema();
  const string name = schema.name().substr(strlen("aten::"));
  IValue* arguments = stack->data() + stack->size() - schema.arguments().size();
  const string label = label_of(name, arguments);
  const bool crosses_bus = label != name, is_kernel = !crosses_bus && !WITHOUT_KERNEL.count(name);
  // CUDA reports an earlier call's error at the next launch of a kernel. Newer torch zeroes memory without one.
  TORCH_CHECK(!is_kernel || name == "zero_" || !std::exchange(state.has_error, 0), "CUDA error: out of memory");
  if (waits(name, arguments)) count("wait");

  const int64_t multiply_adds = multiply_adds_of(name, arguments);
  const IValue target = crosses_bus ? arguments[0] : IValue();
  int64_t bytes = 0;
  Aliases aliases;
  for (const auto& argument : schema.arguments()) {
    IValue& value = *arguments++;
    if (value.isDevice() && value.toDevice().is_cuda()) value = Device(kCPU);
    TORCH_CHECK(!value.isGenerator(), "Expected a 'cuda' device type for generator but found 'cpu'");
    const bool is_written = argument.alias_info() && argument.alias_info()->isWrite();
    const bool may_be_on_host = crosses_bus || argument.name() == "indices" && INDEXING.count(name);
    value = map_tensors(value, [&](const Tensor& tensor) {
      if (!tensor.defined()) return tensor;
      TORCH_CHECK(tensor.is_cuda() || may_be_on_host || (tensor.is_cpu() && !tensor.dim() && !is_written),
                  "Expected all tensors to be on the same device, but found cuda:0 and ", tensor.device(), " (", name,
                  ", argument ", argument.name(), ")");
      const bool is_read = !argument.is_out() && !(is_written && OVERWRITING.count(name));
      bytes += bytes_of(tensor) * (is_read + (is_written && !crosses_bus));
      return aliases.on_host(tensor);
    });
  }
  {
    impl::ExcludeDispatchKeyGuard below(autograd_dispatch_keyset_with_ADInplaceOrView | autocast_dispatch_keyset |
                                        DispatchKeySet({DispatchKey::Python, DispatchKey::PythonTLSSnapshot}));
    if (multiply_adds && state.skips_products) {  // for counting a large model's work, a sum of no terms will do
      IValue* factors = arguments - schema.arguments().size() + SUMMED_PRODUCTS.count(name);
      factors[0] = factors[0].toTensor().narrow(-1, 0, 0);
      factors[1] = factors[1].toTensor().narrow(-2, 0, 0);
    }
    op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  }
  aliases.follow_resizing();
  for (auto result = stack->end() - schema.returns().size(); result != stack->end(); result++) {
    *result = crosses_bus ? target : map_tensors(*result, [&](const Tensor& tensor) {
      bytes += schema.is_mutable() ? 0 : bytes_of(tensor);
      return aliases.on_device(tensor);
    });
  }
  if (!WITHOUT_KERNEL.count(name)) count(label, bytes, multiply_adds);
}

// The operators that make or replace a storage

Tensor empty(IntArrayRef size, optional<ScalarType> dtype, optional<Layout>, optional<Device>, optional<bool> pin,
             optional<MemoryFormat> format) {
  TORCH_CHECK(!pin.value_or(false), "Only dense CPU tensors can be pinned");
  return at::detail::empty_generic(size, device_allocator, DispatchKeySet(DispatchKey::CUDA), dtype_or_default(dtype),
                                   format);
}

Tensor empty_strided(IntArrayRef size, IntArrayRef stride, optional<ScalarType> dtype, optional<Layout>,
                     optional<Device>, optional<bool>) {
  return at::detail::empty_strided_generic(size, stride, device_allocator, DispatchKeySet(DispatchKey::CUDA),
                                           dtype_or_default(dtype));
}

Tensor& set_view(Tensor& tensor, Storage storage, int64_t offset, IntArrayRef size, IntArrayRef stride) {
  TORCH_CHECK(storage.device().is_cuda(), "Attempted to set the storage of a tensor on cuda:0 to a storage on ",
              storage.device());
  auto* inner = tensor.unsafeGetTensorImpl();
  inner->set_storage_keep_dtype(storage);
  inner->set_sizes_contiguous(size);
  inner->set_storage_offset(offset);
  if (stride.size() == size.size()) inner->set_sizes_and_strides(size, stride, offset);
  grow(storage, at::detail::computeStorageNbytes(tensor.sizes(), tensor.strides(), tensor.itemsize(), offset));
  return tensor;
}

Tensor& set_storage(Tensor& tensor, Storage storage) {
  return set_view(tensor, storage, 0, {int64_t(storage.nbytes() / tensor.itemsize())}, {});
}

Tensor& set_tensor(Tensor& tensor, const Tensor& source) {
  return set_view(tensor, source.storage(), source.storage_offset(), source.sizes(), source.strides());
}

Tensor& set_empty(Tensor& tensor) {
  return set_storage(tensor, Storage(Storage::use_byte_size_t(), 0, device_allocator, true));
}

void record_stream(Tensor&, Stream) {}

int64_t choose_attention(const Tensor& query, const Tensor& key, const Tensor& value, const optional<Tensor>& mask,
                         double dropout, bool is_causal, optional<double>, bool) {
  if (query.dim() != 4 || dropout) return 0;  // the formula, since the imitated kernels draw no random numbers
  return state.choose_attention(query.itemsize(), query.size(3), value.size(3), mask && mask->defined(),
                                is_causal && query.size(2) != key.size(2), query.size(1) != key.size(1));
}

// One device, on which all work is done as soon as it is queued

struct Guard : impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kCUDA; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  Device getDevice() const override { return GPU; }
  Device exchangeDevice(Device) const override { return GPU; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const override { return Stream(Stream::DEFAULT, GPU); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream getNewStream(Device device, int) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const override { return stream; }
  void record(void**, const Stream&, const DeviceIndex, const EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeEvent(void*) const override {}
  void synchronizeStream(const Stream&) const override {}
  void synchronizeDevice(const DeviceIndex) const override {}
};
C10_REGISTER_GUARD_IMPL(CUDA, Guard);

}  // namespace

namespace at {
struct CUDAHooks : CUDAHooksInterface {
  CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasCUDA() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  int getNumGPUs() const override { return 1; }
  DeviceIndex deviceCount() const override { return 1; }
  DeviceIndex getCurrentDevice() const override { return 0; }
  DeviceIndex current_device() const override { return 0; }
  Device getDeviceFromPtr(void*) const override { return GPU; }
  void deviceSynchronize(DeviceIndex) const override {}
  bool isPinnedPtr(const void* address) const override { return is_pinned(address); }
  Allocator* getPinnedMemoryAllocator() const override { return pinned_allocator; }
  Allocator* getCUDADeviceAllocator() const override { return device_allocator; }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}  // namespace at

extern "C" {

void register_operators() {
  SetAllocator(kCUDA, device_allocator);
  at::setHostAllocator(kCUDA, pinned_allocator);
  at::native::_fused_sdp_choice_stub.set_cuda_dispatch_ptr(&choose_attention);
  auto& library = *new torch::Library(torch::Library::IMPL, "aten", DispatchKey::CUDA, __FILE__, __LINE__);
  library.impl("empty.memory_format", empty).impl("empty_strided", empty_strided);
  library.impl("set_.source_Storage_storage_offset", set_view).impl("set_.source_Storage", set_storage);
  library.impl("set_.source_Tensor", set_tensor).impl("set_", set_empty);
  library.impl("record_stream", record_stream).impl("_fused_sdp_choice", choose_attention);
  for (const auto& name : Dispatcher::singleton().getAllOpNames()) {
    auto op = Dispatcher::singleton().findOp(name);
    const string full = toString(name);
    if (!full.starts_with("aten::") || full.find("for_cpu") != string::npos) continue;
    if (op->hasKernelForDispatchKey(DispatchKey::CUDA)) continue;
    if (op->hasKernelForDispatchKey(DispatchKey::CPU) || full == "aten::copy_" || full == "aten::_grouped_mm")
      library.impl(strdup(full.c_str()), torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
  }
}

// A size of 0 unpins.
void set_pinned(char* address, size_t size) {
  Lock lock(mutex);
  if (size) pinned[address] = size;
  else pinned.erase(address);
}

// Returns the setting before.
bool set_inside_kernel(bool is_inside) { return std::exchange(is_inside_kernel, is_inside); }

void count_kernel(const char* name, int64_t bytes, int64_t multiply_adds) { count(name, bytes, multiply_adds); }

// A line for each name, with its calls, bytes and multiply-adds so far.
const char* read_counts() {
  Lock lock(mutex);
  static string text;
  text.clear();
  for (auto& [name, total] : counts)
    text += str(name, " ", total.calls, " ", total.bytes, " ", total.multiply_adds, "\n");
  return text.c_str();
}
}
