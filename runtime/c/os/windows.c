/* Windows 10 and later. Its calls take UTF-16, since the narrow ones use a code page that is rarely UTF-8. */
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

#include <cpuid.h>
#include <locale.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "os.h"

enum { ROOM = sizeof(Path) }; /* characters, in a Path or an OsNativePath */

_Static_assert(sizeof(OsLock) == sizeof(SRWLOCK), "OsLock holds an SRWLOCK");
_Static_assert(sizeof(OsRecursiveLock) == sizeof(CRITICAL_SECTION), "OsRecursiveLock holds a CRITICAL_SECTION");

static OsNativePath widened(const char *text) {
    OsNativePath wide;
    if (!MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, text, -1, wide.text, ROOM)) wide.text[0] = L'\0';
    return wide;
}

static Path narrowed(const wchar_t *wide) {
    Path text;
    if (!WideCharToMultiByte(CP_UTF8, 0, wide, -1, text.text, ROOM, NULL, NULL)) text.text[0] = '\0';
    return text;
}

/* Absolute, with backslashes, and if it is long with the prefix that lifts the limit of 260 characters. */
OsNativePath os_native_path(const char *path) {
    OsNativePath full, prefixed;
    const DWORD room = ROOM - 8, length = GetFullPathNameW(widened(path).text, room, full.text, NULL);
    if (!length || length >= room) return (OsNativePath){L""};
    const bool is_share = full.text[0] == L'\\';
    if (length < MAX_PATH - 16 || (is_share && wcschr(L"?.", full.text[2]))) return full; /* or has a prefix */
    wcscat(wcscpy(prefixed.text, is_share ? L"\\\\?\\UNC" : L"\\\\?\\"), full.text + is_share);
    return prefixed;
}

/* The reverse. */
static Path plain_path(const wchar_t *native) {
    Path path = narrowed(native);
    for (char *slash = path.text; (slash = strchr(slash, '\\'));) *slash = '/';
    if (!strncmp(path.text, "//?/UNC/", 8)) return path_of("//%s", path.text + 8);
    return !strncmp(path.text, "//?/", 4) && path.text[4] && path.text[5] == ':' ? path_of("%s", path.text + 4) : path;
}

/* A container, or any other job, may be held to a share of the whole machine. */
static int within_quota(int cores) {
    JOBOBJECT_CPU_RATE_CONTROL_INFORMATION rate = {0};
    QueryInformationJobObject(NULL, JobObjectCpuRateControlInformation, &rate, sizeof rate, NULL);
    if (!(rate.ControlFlags & JOB_OBJECT_CPU_RATE_CONTROL_HARD_CAP)) return cores;
    const DWORD whole = 10000;
    const int quota = (int)((rate.CpuRate * GetActiveProcessorCount(ALL_PROCESSOR_GROUPS) + whole - 1) / whole);
    return quota < cores ? quota : cores;
}

int os_usable_cores(void) {
    /* An affinity mask is for one group of processors. Without one, a process may use every group. */
    DWORD_PTR allowed = 0, present = 0;
    GROUP_AFFINITY own = {0};
    GetProcessAffinityMask(GetCurrentProcess(), &allowed, &present);
    GetThreadGroupAffinity(GetCurrentThread(), &own);

    DWORD size = 0;
    GetLogicalProcessorInformationEx(RelationProcessorCore, NULL, &size);
    SYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX *list = malloc(size);
    if (!list || !GetLogicalProcessorInformationEx(RelationProcessorCore, list, &size)) size = 0;
    int cores = 0;
    for (DWORD at = 0; at < size;) {
        const SYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX *core = (void *)((char *)list + at);
        const GROUP_AFFINITY *siblings = core->Processor.GroupMask;
        cores += allowed == present || (siblings->Group == own.Group && siblings->Mask & allowed);
        at += core->Size;
    }
    free(list);
    cores = within_quota(cores);
    return cores > 1 ? cores : 1;
}

bool os_permit_amx(void) {
    const DWORD64 tile_data = 1 << 18;
    BOOL(WINAPI * enable)(DWORD64); /* from Windows 11 and Server 2022 on */
    return os_find_function(GetModuleHandleW(L"kernel32.dll"), "EnableProcessOptionalXStateFeatures", &enable) &&
           enable(tile_data);
}

bool os_has_arm_bf16(void) {
    return false;
}

Path os_cpu_model(void) {
    unsigned brand[13] = {0};
    for (unsigned part = 0, *to = brand; part < 3; part++, to += 4)
        __get_cpuid(0x80000002 + part, to, to + 1, to + 2, to + 3);
    const char *name = (char *)brand + strspn((char *)brand, " ");
    int length = (int)strlen(name);
    while (length && name[length - 1] == ' ') length--;
    return path_of("%.*s", length, name);
}

void os_lock_init(OsLock *lock) {
    InitializeSRWLock((SRWLOCK *)lock);
}

void os_lock(OsLock *lock) {
    AcquireSRWLockExclusive((SRWLOCK *)lock);
}

void os_unlock(OsLock *lock) {
    ReleaseSRWLockExclusive((SRWLOCK *)lock);
}

void os_lock_destroy(OsLock *lock) {
    (void)lock;
}

void os_recursive_init(OsRecursiveLock *lock) {
    InitializeCriticalSection((CRITICAL_SECTION *)lock);
}

void os_recursive_lock(OsRecursiveLock *lock) {
    EnterCriticalSection((CRITICAL_SECTION *)lock);
}

void os_recursive_unlock(OsRecursiveLock *lock) {
    LeaveCriticalSection((CRITICAL_SECTION *)lock);
}

void os_recursive_destroy(OsRecursiveLock *lock) {
    DeleteCriticalSection((CRITICAL_SECTION *)lock);
}

void os_shared_lock(OsSharedLock *lock, bool alone) {
    (alone ? AcquireSRWLockExclusive : AcquireSRWLockShared)((SRWLOCK *)lock);
}

void os_shared_unlock(OsSharedLock *lock, bool alone) {
    (alone ? ReleaseSRWLockExclusive : ReleaseSRWLockShared)((SRWLOCK *)lock);
}

void os_wait(OsSignal *signal, OsLock *lock, double seconds) {
    SleepConditionVariableSRW((CONDITION_VARIABLE *)signal, (SRWLOCK *)lock, (DWORD)(seconds * 1000) + 1, 0);
}

void os_wake_all(OsSignal *signal) {
    WakeAllConditionVariable((CONDITION_VARIABLE *)signal);
}

/* On 64 bits the two kinds of function are called alike, and the result is not used. */
bool os_start_thread(void *(*work)(void *), void *job) {
    const HANDLE thread = CreateThread(NULL, 4 << 20, (LPTHREAD_START_ROUTINE)(void (*)(void))work, job,
                                       STACK_SIZE_PARAM_IS_A_RESERVATION, NULL);
    return thread && CloseHandle(thread);
}

uint64_t os_available_memory(void) {
    MEMORYSTATUSEX status = {.dwLength = sizeof status};
    return GlobalMemoryStatusEx(&status) ? status.ullAvailPhys : 0;
}

/* Sleep(1) would last until the next tick, up to 16 ms. */
void os_nap(void) {
    const DWORD high_resolution = 2; /* from Windows 10 1803 on */
    const HANDLE timer = CreateWaitableTimerExW(NULL, NULL, high_resolution, TIMER_ALL_ACCESS);
    const LARGE_INTEGER after = {.QuadPart = -500}; /* in tenths of a microsecond */
    if (timer && SetWaitableTimer(timer, &after, 0, NULL, NULL, FALSE))
        WaitForSingleObject(timer, INFINITE);
    else
        SwitchToThread();
    if (timer) CloseHandle(timer);
}

void os_on_fork(void (*start_child)(void)) {
    (void)start_child;
}

double os_seconds(void) {
    LARGE_INTEGER ticks, per_second;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&per_second);
    return (double)ticks.QuadPart / (double)per_second.QuadPart;
}

static double seconds_in(FILETIME time) {
    return (double)((uint64_t)time.dwHighDateTime << 32 | time.dwLowDateTime) * 1e-7;
}

double os_thread_seconds(void) {
    FILETIME started, ended, in_kernel, in_program;
    if (!GetThreadTimes(GetCurrentThread(), &started, &ended, &in_kernel, &in_program)) return os_seconds();
    return seconds_in(in_kernel) + seconds_in(in_program);
}

void *os_allocate_aligned(size_t bytes) {
    return _aligned_malloc(bytes, 64);
}

void os_free_aligned(void *memory) {
    _aligned_free(memory);
}

/* From the process, not from the C library, which has a copy of its own in each of its versions. */
Path os_setting(const char *name) {
    wchar_t value[ROOM];
    const DWORD length = GetEnvironmentVariableW(widened(name).text, value, ROOM);
    return narrowed(length && length < ROOM ? value : L"");
}

void os_default_setting(const char *name, const char *value) {
    if (!*os_setting(name).text) SetEnvironmentVariableW(widened(name).text, widened(value).text);
}

Path os_user_caches(void) {
    return plain_path(widened(os_setting("LOCALAPPDATA").text).text);
}

/* strtod wants the decimal point of the program's locale, and only newer C libraries take another locale. */
double os_parse_number(const char *text, char **end) {
    Path local = path_of("%s", text);
    const char point = *localeconv()->decimal_point;
    for (char *c = local.text; *c; c++) *c = *c == '.' ? point : *c == point ? '\0' : *c;
    char *stop;
    const double number = strtod(local.text, &stop);
    if (end) *end = (char *)text + (stop - local.text);
    return number;
}

/* A folder opens too. Others may replace the file meanwhile, as on any other system. */
static HANDLE open_existing(const char *path, DWORD access) {
    return CreateFileW(os_native_path(path).text, access, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE, NULL,
                       OPEN_EXISTING, FILE_FLAG_BACKUP_SEMANTICS, NULL);
}

OsKind os_kind_of(const char *path) {
    const DWORD attributes = GetFileAttributesW(os_native_path(path).text);
    if (attributes == INVALID_FILE_ATTRIBUTES) return OS_NOTHING;
    return attributes & FILE_ATTRIBUTE_DIRECTORY ? OS_FOLDER : OS_FILE;
}

Path os_real_path(const char *path) {
    const HANDLE file = open_existing(path, 0);
    if (file == INVALID_HANDLE_VALUE) return (Path){""};
    OsNativePath real;
    const DWORD length = GetFinalPathNameByHandleW(file, real.text, ROOM, 0);
    CloseHandle(file);
    if (!length || length >= ROOM) real = os_native_path(path); /* some RAM disks cannot say */
    return plain_path(real.text);
}

void os_list_folder(const char *folder, OsVisit *visit, void *user) {
    WIN32_FIND_DATAW entry;
    const Path everything = path_of("%s/*", folder);
    const HANDLE listing = *folder ? FindFirstFileW(os_native_path(everything.text).text, &entry) : NULL;
    if (!listing || listing == INVALID_HANDLE_VALUE) return;
    do {
        if (wcscmp(entry.cFileName, L".") && wcscmp(entry.cFileName, L".."))
            visit(narrowed(entry.cFileName).text, user);
    } while (FindNextFileW(listing, &entry));
    FindClose(listing);
}

static OsReading read_open_file(HANDLE file, uint8_t **data, size_t *size) {
    BY_HANDLE_FILE_INFORMATION status;
    if (GetFileType(file) != FILE_TYPE_DISK) return OS_NOT_A_FILE;
    if (!GetFileInformationByHandle(file, &status)) return OS_UNREADABLE;
    if (status.dwFileAttributes & FILE_ATTRIBUTE_DIRECTORY) return OS_NOT_A_FILE;
    const DWORD expected = status.nFileSizeLow;
    if (status.nFileSizeHigh || expected >= INT_MAX) return OS_TOO_LARGE;
    if (!(*data = malloc(expected ? expected : 1))) return OS_NO_MEMORY;
    DWORD count = 1;
    for (*size = 0; count && *size < expected; *size += count)
        if (!ReadFile(file, *data + *size, expected - (DWORD)*size, &count, NULL)) return OS_UNREADABLE;
    return OS_READ;
}

OsReading os_read_file(const char *path, uint8_t **data, size_t *size) {
    *data = NULL;
    const HANDLE file = open_existing(path, GENERIC_READ);
    if (file == INVALID_HANDLE_VALUE) return OS_UNREADABLE;
    const OsReading result = read_open_file(file, data, size);
    const DWORD reason = GetLastError();
    CloseHandle(file);
    if (result != OS_READ) free(*data), *data = NULL;
    SetLastError(reason);
    return result;
}

Path os_error(void) {
    const DWORD code = GetLastError();
    wchar_t message[512];
    DWORD length = FormatMessageW(FORMAT_MESSAGE_FROM_SYSTEM | FORMAT_MESSAGE_IGNORE_INSERTS, NULL, code, 0, message,
                                  sizeof message / sizeof *message, NULL);
    while (length && wcschr(L" .\r\n", message[length - 1])) message[--length] = L'\0';
    return length ? narrowed(message) : path_of("error %lu", code);
}

bool os_make_folders(const char *path) {
    Path above = plain_path(os_native_path(path).text);
    for (char *slash = above.text; *slash && (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        CreateDirectoryW(os_native_path(above.text).text, NULL);
    }
    return CreateDirectoryW(os_native_path(path).text, NULL) || os_kind_of(path) == OS_FOLDER;
}

bool os_replace_file(const char *path, const void *data, size_t size) {
    const OsNativePath draft = os_native_path(path_of("%s.%lu", path, GetCurrentThreadId()).text);
    const HANDLE file = CreateFileW(draft.text, GENERIC_WRITE, 0, NULL, CREATE_ALWAYS, FILE_ATTRIBUTE_NORMAL, NULL);
    if (file == INVALID_HANDLE_VALUE) return false;
    DWORD count;
    const bool written = WriteFile(file, data, (DWORD)size, &count, NULL) && count == size;
    if (CloseHandle(file) && written && MoveFileExW(draft.text, os_native_path(path).text, MOVEFILE_REPLACE_EXISTING))
        return true;
    DeleteFileW(draft.text);
    return false;
}

static void look_for_library(const char *folder, void *untyped) {
    Path *library = untyped;
    const Path candidate = path_of("%s/%s", folder, library->text);
    const bool absolute = *folder == '/' || strchr(folder, ':');
    if (absolute && !strpbrk(library->text, OS_SEPARATORS) && os_kind_of(candidate.text) == OS_FILE)
        *library = candidate;
}

void *os_load_library(const char *name, Path *reason) {
    Path found = path_of("%s", name); /* the system's safe search leaves out PATH, where NVIDIA's archives are put */
    if (!os_library_is_loaded(name)) os_list_library_folders(look_for_library, &found);
    const char *path = found.text;
    DWORD mode;
    SetThreadErrorMode(SEM_FAILCRITICALERRORS, &mode); /* or a damaged library would open a dialog */
    /* What a library needs is looked for beside it first. A bare name is never looked for in the working folder. */
    HMODULE library = strpbrk(path, OS_SEPARATORS)
                          ? LoadLibraryExW(os_native_path(path).text, NULL, LOAD_WITH_ALTERED_SEARCH_PATH)
                          : LoadLibraryExW(widened(path).text, NULL, LOAD_LIBRARY_SEARCH_DEFAULT_DIRS);
    if (!library && reason) {
        const bool lacks_another = GetLastError() == ERROR_MOD_NOT_FOUND;
        const Path error = os_error();
        *reason = path_of("%s: %s", path,
                          lacks_another && os_kind_of(path) == OS_FILE
                              ? "a library that it needs is missing, such as the Visual C++ Redistributable's"
                              : error.text);
    }
    SetThreadErrorMode(mode, NULL);
    return library;
}

bool os_library_is_loaded(const char *name) {
    return GetModuleHandleW(widened(name).text);
}

bool os_find_function(void *library, const char *name, void *function) {
    const FARPROC address = GetProcAddress(library, name);
    memcpy(function, &address, sizeof address);
    return address;
}

static HMODULE module_holding(const void *address, DWORD flags) {
    HMODULE module = NULL;
    GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | flags, address, &module);
    return module;
}

static Path path_of_module(HMODULE module) {
    wchar_t path[ROOM];
    const DWORD length = GetModuleFileNameW(module, path, ROOM);
    return plain_path(length && length < ROOM ? path : L"");
}

Path os_library_holding(const void *address) {
    const HMODULE module = module_holding(address, GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT);
    return module ? path_of_module(module) : (Path){""};
}

/* The program's folder, then PATH without Windows's own folders, where an old onnxruntime serves Windows ML. */
void os_list_library_folders(OsVisit *visit, void *user) {
    Path program = path_of_module(NULL);
    char *name = strrchr(program.text, '/');
    if (name) *name = '\0', visit(program.text, user);

    wchar_t windows[MAX_PATH];
    const size_t length = GetWindowsDirectoryW(windows, MAX_PATH);
    const DWORD size = GetEnvironmentVariableW(L"PATH", NULL, 0);
    wchar_t *folders = calloc(size + 1, sizeof *folders);
    if (folders) GetEnvironmentVariableW(L"PATH", folders, size);
    for (wchar_t *folder = folders, *end; folder; folder = end) {
        if ((end = wcschr(folder, L';'))) *end++ = L'\0';
        const bool is_own = !_wcsnicmp(folder, windows, length) && wcschr(L"\\/", folder[length]);
        if (*folder && !is_own) visit(plain_path(folder).text, user);
    }
    free(folders);
}

__attribute__((constructor)) static void stay_loaded(void) {
    module_holding("", GET_MODULE_HANDLE_EX_FLAG_PIN);
}
