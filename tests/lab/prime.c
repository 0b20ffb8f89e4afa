// Preloaded before one of Mesa's no-op drm-shims, this lets memfds stand for dma-bufs, and answers what the shim
// does not. An import makes a new buffer object of the same size: nothing is drawn, so no contents are shared.
//
// PRIME_MEMFD: memfds of this name count as dma-bufs too, beside those that a driver exports.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>

#include <drm/amdgpu_drm.h>
#include <drm/drm.h>
#include <drm/msm_drm.h>
#include <drm/panfrost_drm.h>
#include <drm/panthor_drm.h>
#include <drm/v3d_drm.h>
#include <linux/dma-buf.h>
#include <linux/magic.h>

#define EXPORTED "prime"
#define MAX_HANDLES 65536

enum driver { OTHER, AMDGPU, MSM, PANFROST, PANTHOR, V3D };

// By GEM handle. A shim counts its handles up from one.
static struct object {
    uint64_t size;
    int memfd;
} objects[MAX_HANDLES];

static struct object *object(uint32_t handle)
{
    return &objects[handle % MAX_HANDLES];
}

static int shim_ioctl(int fd, unsigned long request, void *argument)
{
    int (*next)(int, unsigned long, ...) = dlsym(RTLD_NEXT, "ioctl");
    return next(fd, request, argument);
}

// All that is asked of one is whether it is readable.
static int signalled_sync_file(void)
{
    return eventfd(1, EFD_CLOEXEC);
}

static enum driver driver_of(int fd)
{
    static const char *const names[] = {
        [AMDGPU] = "amdgpu", [MSM] = "msm", [PANFROST] = "panfrost", [PANTHOR] = "panthor", [V3D] = "v3d",
    };
    char name[32] = "";
    shim_ioctl(fd, DRM_IOCTL_VERSION, &(struct drm_version){ .name = name, .name_len = sizeof name - 1 });
    for (enum driver driver = AMDGPU; driver <= V3D; driver++)
        if (!strcmp(name, names[driver]))
            return driver;
    return OTHER;
}

// Makes a buffer object through the driver's own ioctl, and notes its size.
static int create(int fd, enum driver driver, uint64_t size, void *argument, uint32_t *handle)
{
    static const unsigned long requests[] = {
        [AMDGPU] = DRM_IOCTL_AMDGPU_GEM_CREATE,
        [MSM] = DRM_IOCTL_MSM_GEM_NEW,
        [PANFROST] = DRM_IOCTL_PANFROST_CREATE_BO,
        [PANTHOR] = DRM_IOCTL_PANTHOR_BO_CREATE,
        [V3D] = DRM_IOCTL_V3D_CREATE_BO,
    };
    int result = shim_ioctl(fd, requests[driver], argument);
    if (result == 0)
        object(*handle)->size = size;
    return result;
}

static int import(int fd, enum driver driver, struct drm_prime_handle *prime)
{
    uint64_t size = lseek(prime->fd, 0, SEEK_END);
    union drm_amdgpu_gem_create amdgpu = { .in.bo_size = size };
    struct drm_msm_gem_new msm = { .size = size };
    struct drm_panfrost_create_bo panfrost = { .size = size };
    struct drm_panthor_bo_create panthor = { .size = size };
    struct drm_v3d_create_bo v3d = { .size = size };
    void *arguments[] = {
        [AMDGPU] = &amdgpu, [MSM] = &msm, [PANFROST] = &panfrost, [PANTHOR] = &panthor, [V3D] = &v3d,
    };
    uint32_t *handles[] = {
        [AMDGPU] = &amdgpu.out.handle, [MSM] = &msm.handle, [PANFROST] = &panfrost.handle,
        [PANTHOR] = &panthor.handle, [V3D] = &v3d.handle,
    };
    int result = create(fd, driver, size, arguments[driver], handles[driver]);
    prime->handle = *handles[driver];
    fprintf(stderr, "prime: imported %llu bytes\n", (unsigned long long)size);
    return result;
}

static int export(struct drm_prime_handle *prime)
{
    struct object *own = object(prime->handle);
    uint64_t page = getpagesize();
    if (!own->memfd)
        own->memfd = memfd_create(EXPORTED, MFD_CLOEXEC);
    prime->fd = dup(own->memfd);
    return ftruncate(prime->fd, (own->size + page - 1) / page * page);
}

static int driver_ioctl(int fd, enum driver driver, unsigned long request, void *argument)
{
    if (driver == AMDGPU && request == DRM_IOCTL_AMDGPU_GEM_CREATE) {
        union drm_amdgpu_gem_create *bo = argument;
        return create(fd, driver, bo->in.bo_size, bo, &bo->out.handle);
    }
    if (driver == MSM && request == DRM_IOCTL_MSM_GEM_NEW) {
        struct drm_msm_gem_new *bo = argument;
        return create(fd, driver, bo->size, bo, &bo->handle);
    }
    if (driver == PANFROST && request == DRM_IOCTL_PANFROST_CREATE_BO) {
        struct drm_panfrost_create_bo *bo = argument;
        return create(fd, driver, bo->size, bo, &bo->handle);
    }
    // The shim knows no buffer's address on the GPU, and none is ever used.
    if (driver == PANFROST && request == DRM_IOCTL_PANFROST_GET_BO_OFFSET)
        return 0;
    if (driver == PANTHOR && request == DRM_IOCTL_PANTHOR_BO_CREATE) {
        struct drm_panthor_bo_create *bo = argument;
        return create(fd, driver, bo->size, bo, &bo->handle);
    }
    if (driver == V3D && request == DRM_IOCTL_V3D_CREATE_BO) {
        struct drm_v3d_create_bo *bo = argument;
        return create(fd, driver, bo->size, bo, &bo->handle);
    }
    // libdrm asks for anonymous pages, so the kernel refuses shared memory.
    if (driver == AMDGPU && request == DRM_IOCTL_AMDGPU_GEM_USERPTR) {
        errno = EPERM;
        return -1;
    }
    // RADV asks where an imported buffer lives.
    if (driver == AMDGPU && request == DRM_IOCTL_AMDGPU_GEM_OP) {
        struct drm_amdgpu_gem_op *op = argument;
        if (op->op == AMDGPU_GEM_OP_GET_GEM_CREATE_INFO)
            *(struct drm_amdgpu_gem_create_in *)(uintptr_t)op->value = (struct drm_amdgpu_gem_create_in){
                .domains = AMDGPU_GEM_DOMAIN_VRAM,
                .domain_flags = AMDGPU_GEM_CREATE_NO_CPU_ACCESS,
            };
        return 0;
    }
    // The GL driver tries for ever to store a shared buffer's layout.
    if (driver == MSM && _IOC_NR(request) == _IOC_NR(DRM_IOCTL_MSM_GEM_INFO) &&
        ((struct drm_msm_gem_info *)argument)->info == MSM_INFO_SET_METADATA)
        return 0;
    // v3dv does not start on a kernel without these.
    if (driver == V3D && request == DRM_IOCTL_V3D_GET_PARAM) {
        struct drm_v3d_get_param *get = argument;
        if (get->param == DRM_V3D_PARAM_SUPPORTS_MULTISYNC_EXT || get->param == DRM_V3D_PARAM_SUPPORTS_CPU_QUEUE) {
            get->value = 1;
            return 0;
        }
    }
    return shim_ioctl(fd, request, argument);
}

// A shim's syncobjs are always signalled. v3dv submits on a thread, which would then use fences that their owner has
// seen signalled and has destroyed. So for v3d they are kept here, and signal when their job is submitted.
static atomic_bool is_signalled[MAX_HANDLES];

static void set_syncobjs(uint64_t handles, uint32_t count, bool value)
{
    for (uint32_t i = 0; i < count; i++)
        is_signalled[((uint32_t *)(uintptr_t)handles)[i] % MAX_HANDLES] = value;
}

static int wait_for_syncobjs(uint64_t handles, uint32_t count, uint32_t flags, int64_t deadline)
{
    for (;; usleep(200)) {
        uint32_t ready = 0;
        for (uint32_t i = 0; i < count; i++)
            ready += is_signalled[((uint32_t *)(uintptr_t)handles)[i] % MAX_HANDLES];
        if (ready == count || (ready > 0 && !(flags & DRM_SYNCOBJ_WAIT_FLAGS_WAIT_ALL)))
            return 0;
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        if (now.tv_sec * INT64_C(1000000000) + now.tv_nsec >= deadline) {
            errno = ETIME;
            return -1;
        }
    }
}

static void submit_v3d(uint32_t out_sync, uint32_t flags, uint64_t extensions)
{
    is_signalled[out_sync % MAX_HANDLES] = true;
    for (uint64_t link = flags & DRM_V3D_SUBMIT_EXTENSION ? extensions : 0; link;) {
        struct drm_v3d_extension *extension = (void *)(uintptr_t)link;
        struct drm_v3d_multi_sync *sync = (void *)extension;
        struct drm_v3d_timestamp_query *query = (void *)extension;
        if (extension->id == DRM_V3D_EXT_ID_MULTI_SYNC)
            for (uint32_t i = 0; i < sync->out_sync_count; i++)
                is_signalled[((struct drm_v3d_sem *)(uintptr_t)sync->out_syncs)[i].handle % MAX_HANDLES] = true;
        if (extension->id == DRM_V3D_EXT_ID_CPU_TIMESTAMP_QUERY)
            set_syncobjs(query->syncs, query->count, true);
        link = extension->next;
    }
}

// Returns whether it has answered.
static bool v3d_sync_ioctl(unsigned long request, void *argument, int *result)
{
    static atomic_uint last_handle;
    struct drm_syncobj_create *create = argument;
    struct drm_syncobj_array *array = argument;
    struct drm_syncobj_handle *file = argument;
    struct drm_syncobj_wait *wait = argument;
    struct drm_syncobj_timeline_wait *timeline = argument;
    struct drm_v3d_submit_cl *cl = argument;
    struct drm_v3d_submit_tfu *tfu = argument;
    struct drm_v3d_submit_cpu *cpu = argument;
    *result = 0;
    switch (request) {
    case DRM_IOCTL_SYNCOBJ_CREATE:
        create->handle = ++last_handle;
        is_signalled[create->handle % MAX_HANDLES] = create->flags & DRM_SYNCOBJ_CREATE_SIGNALED;
        return true;
    case DRM_IOCTL_SYNCOBJ_RESET:
    case DRM_IOCTL_SYNCOBJ_SIGNAL:
        set_syncobjs(array->handles, array->count_handles, request == DRM_IOCTL_SYNCOBJ_SIGNAL);
        return true;
    case DRM_IOCTL_SYNCOBJ_FD_TO_HANDLE:
        is_signalled[file->handle % MAX_HANDLES] = true;
        return true;
    case DRM_IOCTL_SYNCOBJ_HANDLE_TO_FD:
        if (is_signalled[file->handle % MAX_HANDLES])
            return false;
        errno = EINVAL;
        *result = -1;
        return true;
    case DRM_IOCTL_SYNCOBJ_WAIT:
        *result = wait_for_syncobjs(wait->handles, wait->count_handles, wait->flags, wait->timeout_nsec);
        return true;
    case DRM_IOCTL_SYNCOBJ_TIMELINE_WAIT:
        *result = wait_for_syncobjs(timeline->handles, timeline->count_handles, timeline->flags, timeline->timeout_nsec);
        return true;
    case DRM_IOCTL_V3D_SUBMIT_CL:
        submit_v3d(cl->out_sync, cl->flags, cl->extensions);
        return true;
    case DRM_IOCTL_V3D_SUBMIT_TFU:
        submit_v3d(tfu->out_sync, tfu->flags, tfu->extensions);
        return true;
    case DRM_IOCTL_V3D_SUBMIT_CPU:
        submit_v3d(0, cpu->flags, cpu->extensions);
        return true;
    }
    return false;
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list list;
    va_start(list, request);
    void *argument = va_arg(list, void *);
    va_end(list);
    // Callers that keep the number in an int extend its sign.
    request &= UINT32_MAX;

    // All work is done at once, so a buffer's fences have signalled.
    if (request == DMA_BUF_IOCTL_IMPORT_SYNC_FILE)
        return 0;
    if (request == DMA_BUF_IOCTL_EXPORT_SYNC_FILE) {
        ((struct dma_buf_export_sync_file *)argument)->fd = signalled_sync_file();
        return 0;
    }

    enum driver driver = _IOC_TYPE(request) == DRM_IOCTL_BASE ? driver_of(fd) : OTHER;
    if (driver == OTHER)
        return shim_ioctl(fd, request, argument);
    int result;
    if (driver == V3D && v3d_sync_ioctl(request, argument, &result))
        return result;
    switch (request) {
    case DRM_IOCTL_PRIME_FD_TO_HANDLE:
        return import(fd, driver, argument);
    case DRM_IOCTL_PRIME_HANDLE_TO_FD:
        return export(argument);
    case DRM_IOCTL_SYNCOBJ_SIGNAL:
        return 0;
    case DRM_IOCTL_SYNCOBJ_HANDLE_TO_FD:
        ((struct drm_syncobj_handle *)argument)->fd = signalled_sync_file();
        return 0;
    case DRM_IOCTL_GET_CAP: {
        struct drm_get_cap *cap = argument;
        if (cap->capability != DRM_CAP_PRIME && cap->capability != DRM_CAP_ADDFB2_MODIFIERS)
            break;
        cap->value = DRM_PRIME_CAP_IMPORT | DRM_PRIME_CAP_EXPORT;
        return 0;
    }
    case DRM_IOCTL_GEM_CLOSE: {
        struct object *own = object(((struct drm_gem_close *)argument)->handle);
        if (own->memfd)
            close(own->memfd);
        own->memfd = 0;
        break;
    }
    }
    return driver_ioctl(fd, driver, request, argument);
}

static bool is_memfd(int fd, const char *name)
{
    char path[32], wanted[128], found[128] = "";
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    snprintf(wanted, sizeof wanted, "/memfd:%s (deleted)", name);
    return readlink(path, found, sizeof found - 1) > 0 && !strcmp(found, wanted);
}

// A dma-buf is known by its file system.
int fstatfs(int fd, struct statfs *out)
{
    int (*next)(int, struct statfs *) = dlsym(RTLD_NEXT, "fstatfs");
    int result = next(fd, out);
    const char *further = getenv("PRIME_MEMFD");
    if (result == 0 && (is_memfd(fd, EXPORTED) || (further && is_memfd(fd, further))))
        out->f_type = DMA_BUF_MAGIC;
    return result;
}
