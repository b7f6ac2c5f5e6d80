// Runs the kernels of a library for another process, which may be of another architecture.
//
// A request is a kernel's number and its arguments, each as a size and so many bytes. The reply is
// the same bytes, as the kernel left them. "calls.h" is written from signatures.py.
#include <dlfcn.h>
#include <stdio.h>

#include <vector>

#include "scalar.h"

#include "footprint.h"

struct Kernel {
    const char* name;
    int arguments;
    void (*call)(void* function, char** arguments);
};

static const Kernel KERNELS[] = {
#include "calls.h"
};

static bool receive(void* to, size_t size) { return fread(to, 1, size, stdin) == size; }

int main(int, char** words) {
    void* library = dlopen(words[1], RTLD_NOW);
    if (!library) return fprintf(stderr, "%s\n", dlerror()), 1;
    for (int64 number; receive(&number, sizeof number); fflush(stdout)) {
        const Kernel& kernel = KERNELS[number];
        std::vector<std::vector<char>> values(kernel.arguments);
        std::vector<char*> arguments;
        for (auto& value : values) {
            int64 size;
            if (!receive(&size, sizeof size)) return 1;
            value.resize(size);
            if (size && !receive(value.data(), size)) return 1;
            arguments.push_back(size ? value.data() : nullptr);
        }
        kernel.call(dlsym(library, kernel.name), arguments.data());
        for (const auto& value : values) fwrite(value.data(), 1, value.size(), stdout);
    }
}
