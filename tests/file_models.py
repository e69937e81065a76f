"""Functions of an array in the place of the models that files are run through."""

from pnen_runtime import Frame, video
from pnen_runtime.batch.models import Models
from pnen_runtime.exports.spec import ModelSpec


def models_of(function, scale=1):
    models = Models([])
    models.specs = [ModelSpec("pairs", 3, scale, "none", 1, 1)]
    models.engine = lambda first: lambda pixels, progress, cancel: function(pixels)
    return models


def process_video(source, output, function, **options):
    """As in the engine, the function sees a frame's planes as RGB."""

    def model(pixels):
        from pnen_runtime.video.yuv import to_rgb

        if not isinstance(pixels, Frame):
            return function(pixels)
        result = function(to_rgb(pixels))
        (frame := pixels.empty_like(len(result) // pixels.height)).overwrite(result)
        return frame

    return video.process_video(source, output, model, **options)
