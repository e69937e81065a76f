/* The part of onnxruntime's C ABI that the engine uses. Its wheels have no header, but its API is one table of
 * functions that only ever grows at the end, so an entry's position identifies it. tests/c/abi.c calls them for real.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "os.h"

enum { ORT_OLDEST = 24 }; /* the minor version of the release, which is also the version of its table */
enum { ORT_HARDWARE_CPU = 0, ORT_HARDWARE_GPU = 1 };
enum { ORT_LOG_ERROR = 3, ORT_LOG_FATAL = 4 };
enum { ORT_DEVICE_ALLOCATOR = 0, ORT_DEFAULT_MEMORY = 0, ORT_FLOAT = 1, ORT_UINT8 = 2, ORT_NO_OPTIMISATION = 0 };

typedef struct OrtStatus OrtStatus; /* null is success */
typedef struct OrtEnv OrtEnv;
typedef struct OrtSession OrtSession;
typedef struct OrtOptions OrtOptions;
typedef struct OrtValue OrtValue;
typedef struct OrtMemory OrtMemory;
typedef struct OrtDevice OrtDevice;
typedef struct OrtHardware OrtHardware;
typedef struct OrtPairs OrtPairs;
typedef struct OrtGpuOptions OrtGpuOptions; /* CUDA's or TensorRT's */
typedef struct OrtRunOptions OrtRunOptions;
typedef struct OrtTypeInfo OrtTypeInfo;
typedef struct OrtShapeInfo OrtShapeInfo;
typedef const char *const *OrtStrings;

enum { ORT_PLAIN_ALLOCATOR = 17 }; /* the last version with only these functions */
typedef struct OrtAllocator {
    uint32_t version;
    void *(*Alloc)(struct OrtAllocator *, size_t bytes);
    void (*Free)(struct OrtAllocator *, void *memory);
    const OrtMemory *(*Info)(const struct OrtAllocator *);
} OrtAllocator;

typedef void (*OrtLogger)(void *user, int severity, const char *category, const char *id, const char *source,
                          const char *message);

/* What the exported function OrtGetApiBase returns. */
typedef struct {
    const void *(*GetApi)(uint32_t version);
    const char *(*GetVersionString)(void);
} OrtApiBase;

/* clang-format off */
/* Position, result, onnxruntime's name, parameters. */
#define ORT_ENTRIES(X) \
    X(  2, const char *, GetErrorMessage, (const OrtStatus *)) \
    X(  4, OrtStatus *, CreateEnvWithCustomLogger, (OrtLogger, void *user, int severity, const char *id, OrtEnv **)) \
    X(  6, OrtStatus *, DisableTelemetryEvents, (const OrtEnv *)) \
    X(  8, OrtStatus *, CreateSessionFromArray, (const OrtEnv *, const void *, size_t, const OrtOptions *, \
                                                 OrtSession **)) \
    X(  9, OrtStatus *, Run, (OrtSession *, OrtRunOptions *, OrtStrings, OrtValue *const *inputs, size_t, \
                              OrtStrings, size_t, OrtValue **outputs)) \
    X( 10, OrtStatus *, CreateSessionOptions, (OrtOptions **)) \
    X( 17, OrtStatus *, DisableMemPattern, (OrtOptions *)) \
    X( 22, OrtStatus *, SetSessionLogSeverityLevel, (OrtOptions *, int)) \
    X( 23, OrtStatus *, SetSessionGraphOptimizationLevel, (OrtOptions *, int)) \
    X( 24, OrtStatus *, SetIntraOpNumThreads, (OrtOptions *, int)) \
    X( 33, OrtStatus *, SessionGetInputTypeInfo, (const OrtSession *, size_t index, OrtTypeInfo **)) \
    X( 39, OrtStatus *, CreateRunOptions, (OrtRunOptions **)) \
    X( 46, OrtStatus *, RunOptionsSetTerminate, (OrtRunOptions *)) \
    X( 48, OrtStatus *, CreateTensorAsOrtValue, (OrtAllocator *, const int64_t *shape, size_t rank, int type, \
                                                 OrtValue **)) \
    X( 49, OrtStatus *, CreateTensorWithDataAsOrtValue, (const OrtMemory *, void *, size_t bytes, \
                                                         const int64_t *shape, size_t rank, int type, OrtValue **)) \
    X( 55, OrtStatus *, CastTypeInfoToTensorInfo, (const OrtTypeInfo *, const OrtShapeInfo **)) \
    X( 62, OrtStatus *, GetDimensions, (const OrtShapeInfo *, int64_t *sizes, size_t count)) \
    X( 68, OrtStatus *, CreateMemoryInfo, (const char *name, int allocator, int device, int memory, OrtMemory **)) \
    X( 69, OrtStatus *, CreateCpuMemoryInfo, (int allocator, int memory, OrtMemory **)) \
    X( 78, OrtStatus *, GetAllocatorWithDefaultOptions, (OrtAllocator **)) \
    X( 93, void, ReleaseStatus, (OrtStatus *)) \
    X( 94, void, ReleaseMemoryInfo, (OrtMemory *)) \
    X( 95, void, ReleaseSession, (OrtSession *)) \
    X( 96, void, ReleaseValue, (OrtValue *)) \
    X( 97, void, ReleaseRunOptions, (OrtRunOptions *)) \
    X( 98, void, ReleaseTypeInfo, (OrtTypeInfo *)) \
    X(100, void, ReleaseSessionOptions, (OrtOptions *)) \
    X(125, OrtStatus *, GetAvailableProviders, (char ***, int *)) \
    X(126, OrtStatus *, ReleaseAvailableProviders, (char **, int)) \
    X(130, OrtStatus *, AddSessionConfigEntry, (OrtOptions *, const char *key, const char *value)) \
    X(131, OrtStatus *, CreateAllocator, (const OrtSession *, const OrtMemory *, OrtAllocator **)) \
    X(132, void, ReleaseAllocator, (OrtAllocator *)) \
    X(170, OrtStatus *, SessionOptionsAppendExecutionProvider_TensorRT_V2, (OrtOptions *, const OrtGpuOptions *)) \
    X(171, OrtStatus *, CreateTensorRTProviderOptions, (OrtGpuOptions **)) \
    X(172, OrtStatus *, UpdateTensorRTProviderOptions, (OrtGpuOptions *, OrtStrings keys, OrtStrings values, size_t)) \
    X(174, void, ReleaseTensorRTProviderOptions, (OrtGpuOptions *)) \
    X(176, OrtStatus *, RegisterAllocator, (OrtEnv *, OrtAllocator *)) \
    X(204, OrtStatus *, SessionOptionsAppendExecutionProvider_CUDA_V2, (OrtOptions *, const OrtGpuOptions *)) \
    X(205, OrtStatus *, CreateCUDAProviderOptions, (OrtGpuOptions **)) \
    X(206, OrtStatus *, UpdateCUDAProviderOptions, (OrtGpuOptions *, OrtStrings keys, OrtStrings values, size_t)) \
    X(208, void, ReleaseCUDAProviderOptions, (OrtGpuOptions *)) \
    X(275, OrtStatus *, SessionOptionsAppendExecutionProvider_OpenVINO_V2, (OrtOptions *, OrtStrings keys, \
                                                                            OrtStrings values, size_t)) \
    X(297, const char *, GetKeyValue, (const OrtPairs *, const char *key)) \
    X(301, OrtStatus *, RegisterExecutionProviderLibrary, (OrtEnv *, const char *name, const OsChar *path)) \
    X(302, OrtStatus *, UnregisterExecutionProviderLibrary, (OrtEnv *, const char *name)) \
    X(303, OrtStatus *, GetEpDevices, (const OrtEnv *, const OrtDevice *const **, size_t *)) \
    X(304, OrtStatus *, SessionOptionsAppendExecutionProvider_V2, (OrtOptions *, OrtEnv *, const OrtDevice *const *, \
                                                                   size_t, OrtStrings keys, OrtStrings values, size_t)) \
    X(307, int, HardwareDevice_Type, (const OrtHardware *)) \
    X(308, uint32_t, HardwareDevice_VendorId, (const OrtHardware *)) \
    X(311, const OrtPairs *, HardwareDevice_Metadata, (const OrtHardware *)) \
    X(312, const char *, EpDevice_EpName, (const OrtDevice *)) \
    X(314, const OrtPairs *, EpDevice_EpMetadata, (const OrtDevice *)) \
    X(316, const OrtHardware *, EpDevice_Device, (const OrtDevice *)) \
    X(381, OrtStatus *, SessionGetMemoryInfoForOutputs, (const OrtSession *, const OrtMemory **, size_t count))
/* clang-format on */
