/* Providers that come in packages of their own, and are registered with onnxruntime at run time. */
#pragma once

#include "onnxruntime.h"

typedef struct {
    const char *provider;
    const char *name;                     /* to register it under */
    const char *package;                  /* as pip names it */
    const char *folder, *file;            /* of its library, under site-packages */
    const char *setting;                  /* the variable that names that library instead */
    bool (*suits)(const OrtDevice *);     /* or null, if any of its devices will do */
    pnen_status (*prepare)(const char *); /* is given the library's folder before that loads; or null */
    bool (*remedy)(void);                 /* if it offers no device: whether a second try may differ; or null */
    bool registered;
} Plugin;

/* `*device` is null if the plug-in offers none. It need not be installed if the program around us has registered it. */
pnen_status find_plugin_device(Plugin *plugin, const OrtDevice **device);
