#!/usr/bin/env bash
# Runs the WebGPU back end on lavapipe, Mesa's Vulkan device in software. Arguments go to pytest.
. "$(dirname "$0")/common.sh"
need micromamba "install it, to fetch a Mesa that is recent enough for FP16"
need cc "install GCC or Clang"
make --silent .venv/dev.installed
work=$PWD/build/webgpu
if [ ! -e "$work/installed" ]; then
  rm -rf "$work"
  micromamba create --quiet --yes --prefix "$work/mesa" --channel conda-forge "mesa-lavapipe>=26" libvulkan-loader
  .venv/bin/pip install --quiet --no-deps --target "$work/plugin" "onnxruntime-ep-webgpu>=0.4"
  mkdir "$work/loader" "$work/run" # the loader alone, so that conda's other libraries stay out of the way
  ln -s ../mesa/lib/libvulkan.so.1 "$work/loader"
  touch "$work/installed"
fi

export PYTHONPATH=$work/plugin LD_LIBRARY_PATH=$work/loader${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
export VK_ICD_FILENAMES=$work/mesa/share/vulkan/icd.d/lvp_icd.x86_64.json ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER=1
export XDG_RUNTIME_DIR=$work/run MESA_SHADER_CACHE_DIR=$work/shaders
exec .venv/bin/pytest --quiet -p no:cacheprovider tests/platforms/webgpu.py "$@"
