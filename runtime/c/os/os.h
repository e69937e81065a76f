/* All that libpnen asks of the operating system. Nothing outside this folder includes a system header or tests for a
 * system. Text is UTF-8 everywhere, and paths that come from here have forward slashes.
 *
 * A library that links to this stays loaded for the life of the process, since onnxruntime keeps pointers into ours. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define OS_EXPORTED __declspec(dllexport)
#define OS_SEPARATORS "/\\:" /* what may stand before a file's name in a path */
#define OS_LIBRARY(name) name ".dll"
#define OS_ONNXRUNTIME "onnxruntime.dll"
#define OS_ONNXRUNTIME_FILES OS_ONNXRUNTIME
#define OS_NVIDIA_DRIVER "nvcuda.dll"
#define OS_CUDA_LIBRARY(name) name "64_" /* up to its major version */
#define OS_TENSORRT_LIBRARY(name) name "_"
#define OS_AFTER_VERSION ".dll"
#define OS_CUDA_12_FOLDER "bin" /* in NVIDIA's wheels */
#define OS_CUDA_13_FOLDER "bin/x86_64"
typedef wchar_t OsChar;
typedef struct {
    void *opaque;
} OsLock;
typedef struct {
    void *opaque[5];
} OsRecursiveLock;
typedef OsLock OsSharedLock, OsSignal;
#define OS_LOCK_INIT {0}
#define OS_SHARED_LOCK_INIT {0}
#define OS_SIGNAL_INIT {0}
#else
#include <pthread.h>
#define OS_EXPORTED __attribute__((visibility("default")))
#define OS_SEPARATORS "/"
#ifdef __APPLE__
#define OS_LIBRARY(name) "lib" name ".dylib"
#define OS_ONNXRUNTIME "libonnxruntime.1.dylib"
#define OS_ONNXRUNTIME_FILES "libonnxruntime.1*.dylib"
#else
#define OS_LIBRARY(name) "lib" name ".so"
#define OS_ONNXRUNTIME "libonnxruntime.so.1"
#define OS_ONNXRUNTIME_FILES OS_ONNXRUNTIME "*" /* a wheel has no symbolic links, only the full version */
#endif
#define OS_NVIDIA_DRIVER "libcuda.so.1"
#define OS_CUDA_LIBRARY(name) "lib" name ".so."
#define OS_TENSORRT_LIBRARY(name) "lib" name ".so."
#define OS_AFTER_VERSION ""
#define OS_CUDA_12_FOLDER "lib"
#define OS_CUDA_13_FOLDER "lib"
typedef char OsChar;
typedef pthread_mutex_t OsLock;
typedef pthread_mutex_t OsRecursiveLock;
typedef pthread_rwlock_t OsSharedLock;
typedef pthread_cond_t OsSignal;
#define OS_LOCK_INIT PTHREAD_MUTEX_INITIALIZER
#define OS_SHARED_LOCK_INIT PTHREAD_RWLOCK_INITIALIZER
#define OS_SIGNAL_INIT PTHREAD_COND_INITIALIZER
#endif

#if defined(_WIN32) && !defined(__clang__) /* where plain `printf` means Microsoft's of 1998, which has no %zu */
#define OS_PRINTF(text, arguments) __attribute__((format(gnu_printf, text, arguments)))
#else
#define OS_PRINTF(text, arguments) __attribute__((format(printf, text, arguments)))
#endif

#ifndef NAME_MAX
#define NAME_MAX 255
#endif

/* A path, or other short text. The empty one names no file, and stands for failure and for what would not fit. */
typedef struct {
    char text[4096];
} Path;

OS_PRINTF(1, 2) Path path_of(const char *format, ...);

/* ---- Processors ---- */

/* The threads that can compute at once: the physical cores that this process may use, within its container's quota. */
int os_usable_cores(void);

/* Ask for the room that AMX's registers take in a thread's saved state. The CPU must have them. */
bool os_permit_amx(void);

/* x86 tells a program its features itself. On Arm only the system may ask. */
bool os_has_arm_bf16(void);

/* Text that tells this model of CPU from others, for remembering what was timed on it. */
Path os_cpu_model(void);

/* ---- Threads ---- */

void os_lock_init(OsLock *lock); /* or start from OS_LOCK_INIT */
void os_lock(OsLock *lock);
void os_unlock(OsLock *lock);
void os_lock_destroy(OsLock *lock);

/* The thread that holds one of these may take it again. */
void os_recursive_init(OsRecursiveLock *lock);
void os_recursive_lock(OsRecursiveLock *lock);
void os_recursive_unlock(OsRecursiveLock *lock);
void os_recursive_destroy(OsRecursiveLock *lock);

/* Held by any number of threads together, or by one `alone`. Start from OS_SHARED_LOCK_INIT. */
void os_shared_lock(OsSharedLock *lock, bool alone);
void os_shared_unlock(OsSharedLock *lock, bool alone);

/* Let go of `lock` until the signal is given, `seconds` have passed, or for no reason. Start from OS_SIGNAL_INIT. */
void os_wait(OsSignal *signal, OsLock *lock, double seconds);
void os_wake_all(OsSignal *signal);

/* On a thread that nobody joins. False if the system has none to give. */
bool os_start_thread(void *(*work)(void *), void *job);

/* Sleep as briefly as the system can. Unlike a yield, this lets a thread move here from another, busy core. */
void os_nap(void);

/* Have `start_child` called in the child of every fork, on systems that fork. */
void os_on_fork(void (*start_child)(void));

/* From an arbitrary start, and never going back. */
double os_seconds(void);

/* The time that the calling thread has spent on a core. Windows counts it in ticks of up to 16 ms. */
double os_thread_seconds(void);

/* ---- Memory ---- */

/* The bytes that this process could still take without swapping, within its container's limit. 0 if unknown. */
uint64_t os_available_memory(void);

/* Starts on a cache line. Only os_free_aligned may free it. */
void *os_allocate_aligned(size_t bytes);
void os_free_aligned(void *memory);

/* ---- The environment ---- */

/* An environment variable. Empty if it is unset, or the program is set-user-ID. */
Path os_setting(const char *name);
void os_default_setting(const char *name, const char *value);

/* Where this user's programs keep what they can compute again. */
Path os_user_caches(void);

/* strtod with a decimal point, whatever locale the program has set. */
double os_parse_number(const char *text, char **end);

/* ---- Files ---- */

typedef enum { OS_NOTHING, OS_FILE, OS_FOLDER, OS_OTHER } OsKind;
OsKind os_kind_of(const char *path);

/* Absolute, and with links followed. The file must exist. */
Path os_real_path(const char *path);

/* A path as onnxruntime takes it. */
typedef struct {
    OsChar text[sizeof(Path)];
} OsNativePath;
OsNativePath os_native_path(const char *path);

/* Call `visit` with each name in a folder but "." and "..", in any order. */
typedef void OsVisit(const char *name, void *user);
void os_list_folder(const char *folder, OsVisit *visit, void *user);

/* A regular file of under 2 GiB, whole. The caller frees `*data`. After OS_UNREADABLE, os_error has the reason. */
typedef enum { OS_READ, OS_UNREADABLE, OS_NOT_A_FILE, OS_TOO_LARGE, OS_NO_MEMORY } OsReading;
OsReading os_read_file(const char *path, uint8_t **data, size_t *size);
Path os_error(void);

/* Make a folder, with those above it. False if it is not there afterwards. */
bool os_make_folders(const char *path);

/* Readers see the old file or the new one, never a part. Its folder must exist. */
bool os_replace_file(const char *path, const void *data, size_t size);

/* ---- Shared libraries ---- */

/* By its path, or by a bare name for the system to search. It is never unloaded. `*reason`, if given, says why not. */
void *os_load_library(const char *path, Path *reason);
bool os_library_is_loaded(const char *name);

/* Set `*function`, a pointer to a function of any type. */
bool os_find_function(void *library, const char *name, void *function);

/* The file that holds this code or constant, by the path that it was loaded by. */
Path os_library_holding(const void *address);

/* Call `visit` with each folder that the system searches for a library, in its order. */
void os_list_library_folders(OsVisit *visit, void *user);
