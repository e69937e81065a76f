/* What Linux and macOS have in common. */
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <locale.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#ifdef __APPLE__
#include <xlocale.h>
#endif

#include "os.h"

void os_lock_init(OsLock *lock) {
    pthread_mutex_init(lock, NULL);
}

void os_lock(OsLock *lock) {
    pthread_mutex_lock(lock);
}

void os_unlock(OsLock *lock) {
    pthread_mutex_unlock(lock);
}

void os_lock_destroy(OsLock *lock) {
    pthread_mutex_destroy(lock);
}

void os_recursive_init(OsRecursiveLock *lock) {
    pthread_mutexattr_t recursive;
    pthread_mutexattr_init(&recursive);
    pthread_mutexattr_settype(&recursive, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(lock, &recursive);
    pthread_mutexattr_destroy(&recursive);
}

void os_recursive_lock(OsRecursiveLock *lock) {
    pthread_mutex_lock(lock);
}

void os_recursive_unlock(OsRecursiveLock *lock) {
    pthread_mutex_unlock(lock);
}

void os_recursive_destroy(OsRecursiveLock *lock) {
    pthread_mutex_destroy(lock);
}

void os_shared_lock(OsSharedLock *lock, bool alone) {
    (alone ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(lock);
}

void os_shared_unlock(OsSharedLock *lock, bool alone) {
    (void)alone;
    pthread_rwlock_unlock(lock);
}

void os_wait(OsSignal *signal, OsLock *lock, double seconds) {
    struct timespec end;
    clock_gettime(CLOCK_REALTIME, &end);
    const long long nanoseconds = end.tv_nsec + (long long)(seconds * 1e9);
    end.tv_sec += nanoseconds / 1000000000, end.tv_nsec = nanoseconds % 1000000000;
    pthread_cond_timedwait(signal, lock, &end);
}

void os_wake_all(OsSignal *signal) {
    pthread_cond_broadcast(signal);
}

bool os_start_thread(void *(*work)(void *), void *job) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, 4 << 20); /* macOS and musl would give far less than a main thread has */
    const bool started = !pthread_create(&thread, &attributes, work, job);
    pthread_attr_destroy(&attributes);
    return started;
}

void os_nap(void) {
    nanosleep(&(struct timespec){.tv_nsec = 50000}, NULL);
}

void os_on_fork(void (*start_child)(void)) {
    pthread_atfork(NULL, NULL, start_child);
}

static double seconds_of(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

double os_seconds(void) {
    return seconds_of(CLOCK_MONOTONIC);
}

double os_thread_seconds(void) {
    return seconds_of(CLOCK_THREAD_CPUTIME_ID);
}

void *os_allocate_aligned(size_t bytes) {
    void *memory;
    if (posix_memalign(&memory, 64, bytes)) return NULL;
#ifdef MADV_HUGEPAGE /* else a first run on a large picture spends a sixth of its time on page faults */
    const size_t huge = 2 << 20, before = -(uintptr_t)memory % huge;
    if (bytes >= 2 * huge) madvise((char *)memory + before, (bytes - before) / huge * huge, MADV_HUGEPAGE);
#endif
    return memory;
}

void os_free_aligned(void *memory) {
    free(memory);
}

void os_default_setting(const char *name, const char *value) {
    setenv(name, value, 0);
}

double os_parse_number(const char *text, char **end) {
    locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (end) *end = (char *)text;
    if (!plain) return (double)NAN;
    double number = strtod_l(text, end, plain);
    freelocale(plain);
    return number;
}

OsKind os_kind_of(const char *path) {
    struct stat status;
    if (stat(path, &status)) return OS_NOTHING;
    return S_ISREG(status.st_mode) ? OS_FILE : S_ISDIR(status.st_mode) ? OS_FOLDER : OS_OTHER;
}

Path os_real_path(const char *path) {
    char *real = realpath(path, NULL);
    Path copy = path_of("%s", real ? real : "");
    free(real);
    return copy;
}

OsNativePath os_native_path(const char *path) {
    OsNativePath native;
    strcpy(native.text, path_of("%s", path).text);
    return native;
}

void os_list_folder(const char *folder, OsVisit *visit, void *user) {
    DIR *listing = opendir(folder);
    if (!listing) return;
    for (const struct dirent *entry; (entry = readdir(listing));)
        if (strcmp(entry->d_name, ".") && strcmp(entry->d_name, "..")) visit(entry->d_name, user);
    closedir(listing);
}

static OsReading read_open_file(int file, uint8_t **data, size_t *size) {
    struct stat status;
    if (fstat(file, &status)) return OS_UNREADABLE;
    if (!S_ISREG(status.st_mode)) return OS_NOT_A_FILE;
    if (status.st_size >= INT_MAX) return OS_TOO_LARGE;
    const size_t expected = (size_t)status.st_size;
    if (!(*data = malloc(expected ? expected : 1))) return OS_NO_MEMORY;
    for (*size = 0; *size < expected;) {
        ssize_t count = read(file, *data + *size, expected - *size);
        if (count == 0) break;
        if (count > 0) *size += (size_t)count;
        if (count < 0 && errno != EINTR) return OS_UNREADABLE;
    }
    return OS_READ;
}

OsReading os_read_file(const char *path, uint8_t **data, size_t *size) {
    *data = NULL;
    int file = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK); /* opening a pipe would wait for a writer */
    if (file < 0) return OS_UNREADABLE;
    const OsReading result = read_open_file(file, data, size);
    const int reason = errno;
    close(file);
    if (result != OS_READ) free(*data), *data = NULL;
    errno = reason;
    return result;
}

Path os_error(void) {
    return path_of("%s", strerror(errno));
}

bool os_make_folders(const char *path) {
    Path above = path_of("%s", path);
    for (char *slash = above.text; *slash && (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        mkdir(above.text, 0777);
    }
    return mkdir(path, 0777) == 0 || os_kind_of(path) == OS_FOLDER;
}

bool os_replace_file(const char *path, const void *data, size_t size) {
    Path draft = path_of("%s.XXXXXX", path);
    int file = mkostemp(draft.text, O_CLOEXEC);
    if (file < 0) return false;
    const bool written = write(file, data, size) == (ssize_t)size;
    if (close(file) == 0 && written && rename(draft.text, path) == 0) return true;
    unlink(draft.text);
    return false;
}

void *os_load_library(const char *path, Path *reason) {
    void *library = *path ? dlopen(path, RTLD_NOW | RTLD_LOCAL) : NULL; /* the empty name would be the program */
    if (!library && reason) *reason = path_of("%s", *path ? dlerror() : "its path is empty or too long");
    return library;
}

bool os_library_is_loaded(const char *name) {
    void *library = dlopen(name, RTLD_LAZY | RTLD_NOLOAD);
    if (library) dlclose(library);
    return library;
}

bool os_find_function(void *library, const char *name, void *function) {
    void *address = dlsym(library, name);
    memcpy(function, &address, sizeof address);
    return address;
}

Path os_library_holding(const void *address) {
    Dl_info library;
    return path_of("%s", dladdr(address, &library) ? library.dli_fname : "");
}
