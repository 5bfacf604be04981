"""Every config key, with its default and range. Names are Detectron2's wherever it has one.

A class is a group of keys. A key has the type of its default, and a number is at least 0 unless a
rule says otherwise.
"""

from gal_det.config.values import BELOW_ONE, ENCODING_NAME, POSITIVE, SHARE, SOME, Key, Rule, one_of
from gal_det.data.formats import FORMATS
from gal_det.data.images.box_checks import BOX_FORMATS
from gal_det.gal.heads import HEADS
from gal_det.gal.loss import OBJECTIVES, POLICIES

TASK = Key("detection", one_of("detection", "classification", "regression"))
OUTPUT_DIR = Key("output/run")
# Of weights, batches, augmentation and dropout. If it is negative, one is drawn.
SEED = Key(0, Rule("below 2**31", lambda x: x < 2**31))


class PLAN:
    # Choose the model, the inputs and the schedule from the training split: see docs/plan.md. It is
    # on with --data and no config file. A run's config.yaml holds the choices, with this off.
    ENABLED = Key(False)
    # The weights that the plan builds on: coco, dinov2, imagenet or scratch. auto tries those that
    # suit the data, and takes the best.
    START = Key("auto")
    MINUTES = Key(0.0)  # above 0, SOLVER.MAX_ITER is set so that the run takes this long here
    KEEP = Key(())  # keys to leave as they are; those of your file and command line are added
    DONE = Key(False)  # written by the plan: the config holds its choices
    REASONS = Key(())  # written by the plan, a line per choice
    DOUBTS = Key(())  # written by the plan: its warnings, which the report repeats


class MODEL:
    DEVICE = Key("auto")  # cpu, cuda, ...; auto is CUDA where there is one
    # "": from scratch. "imagenet": the backbone's or classifier's ImageNet weights, downloaded by
    # torchvision or timm. Else a file: our checkpoint, a published DETR, or a network's weights.
    WEIGHTS = Key("")
    # A detector of transformers, by hub id or folder, in place of BACKBONE and DETR. It brings
    # its weights, input size and pixel scale: see docs/pretrained.md.
    PRETRAINED = Key("")
    PRETRAINED_SPEC = Key("")  # written by the run: all it takes to build that model again
    DETECTRON2 = Key("")  # written by the run: Detectron2's own keys, for one of its detectors
    REVISION = Key("")  # written by the run: the hub's commit of the weights, as `id@commit`
    # A detector's new classes start from the weights' classes that they resemble, not at random.
    MIX_CLASSES = Key(True)
    # Unless you or a config file give these two (RGB), a new run takes those of its WEIGHTS.
    PIXEL_MEAN = Key(
        (123.675, 116.28, 103.53), Rule("from 0 to 255", lambda x: 0 <= x <= 255), count=3
    )
    PIXEL_STD = Key((58.395, 57.12, 57.375), POSITIVE, count=3)
    PIXELS_GIVEN = Key(False)  # giving either sets it

    class BACKBONE:
        NAME = Key(
            "resnet50"
        )  # tiny, dinov2, or a model of torchvision or timm that takes any size
        # The feature maps used. The decoder reads the finest, merged with the others.
        LEVELS = Key(1, Rule("from 1 to 4", lambda x: 1 <= x <= 4))
        SKIP_LEVELS = Key(0)  # the network ends this many feature maps early, for small objects
        FREEZE_AT = Key(2)  # 1 freezes the stem, 2 the next resolution as well, ..., 5 all
        # False: FREEZE_AT is for a detector's ResNet alone. True: for any backbone or classifier.
        # Giving FREEZE_AT in a config file or on the command line sets it.
        FREEZE_ANY = Key(False)
        FREEZE_NORM = Key(False)  # batch norm keeps its statistics, as in any detector's ResNet
        FREEZE_DEPTHWISE = Key(False)  # on a CPU their gradients cost more than all the rest
        DILATION = Key(False)  # ResNets: DC5, a last stage of stride 16
        STRIDE_IN_1X1 = Key(False)  # ResNets: Caffe's form; such weights set it
        # Channels: tiny's at stride 4, 8, and so on; dinov2's first at 8, and its last at 16.
        WIDTHS = Key((16, 48, 96, 128), POSITIVE, count=SOME)
        DEPTH = Key(1)  # tiny, dinov2: residual convolutions at each width after the first
        DROPOUT = Key(0.0, BELOW_ONE)  # dinov2: the share of its channels that a step leaves out
        EXACT_STRIDE = Key(True)  # False: rounded from one image, which takes a patch of 14 for 13

    class DETR:
        HIDDEN_DIM = Key(256, POSITIVE)
        NHEADS = Key(8, POSITIVE)
        DIM_FEEDFORWARD = Key(2048, POSITIVE)
        ENC_LAYERS = Key(6)
        DEC_LAYERS = Key(6, POSITIVE)
        NUM_OBJECT_QUERIES = Key(100, POSITIVE)  # the most objects it can find in an image
        DROPOUT = Key(0.1, BELOW_ONE)
        DEEP_SUPERVISION = Key(True)  # losses on every decoder layer
        PROPOSALS = Key(False)  # the fast variant: queries start from predicted boxes
        ANCHOR_CELLS = Key(3.0, POSITIVE)  # proposals: the side of the box that a cell starts from
        DENSE_MATCHES = Key(3, POSITIVE)  # proposals: the cells that also learn each object
        # Proposals, focal loss: above 0, a box that overlaps a better one by this IoU is held back.
        DISTINCT_IOU = Key(0.0, BELOW_ONE)
        EDGES = Key(False)  # proposals: the decoder samples its boxes, in place of attending
        # With it, all that trains but the class head does so at SOLVER.BACKBONE_MULTIPLIER.
        FREEZE_ENCODER = Key(False)
        CLASS_LOSS = Key("softmax", one_of("softmax", "focal"))
        CLASS_WEIGHT = Key(1.0)  # these three weigh both the matching costs and the losses
        L1_WEIGHT = Key(5.0)
        GIOU_WEIGHT = Key(2.0)
        NO_OBJECT_WEIGHT = Key(0.1)  # softmax only
        # Softmax: each pass of each process averages the class loss by itself, as in DETR's code.
        CLASS_LOSS_PER_PASS = Key(False)
        # A set with COCO's 80 classes gets the published DETR's 92 outputs, indexed by category id.
        COCO_OUTPUTS = Key(False)

    class CLASSIFIER:
        NAME = Key("small_cnn")  # dinov2, or of torchvision or timm; timm/<name> insists on timm
        WIDTHS = Key((32, 64, 128), POSITIVE, count=SOME)  # small_cnn: channels per stage
        DROPOUT = Key(0.0, BELOW_ONE)  # small_cnn and timm models
        DROP_PATH = Key(0.0, BELOW_ONE)  # timm models
        ZERO_HEAD = Key(False)  # the last layer starts at zero, which suits fine-tuning
        LABEL_SMOOTHING = Key(0.0, BELOW_ONE)
        CLASS_WEIGHTS = Key("none", one_of("none", "balanced"))  # balanced: classes count equally

    class REGRESSOR:
        HIDDEN = Key((256, 64), POSITIVE)
        BINS = Key(0)  # above 1, each number is also embedded, linearly within this many quantiles
        EMBEDDING = Key(16, POSITIVE)  # the values that it gets
        DROPOUT = Key(0.0, BELOW_ONE)


class DATASETS:
    # Each takes a name, a path, or a tuple of them; PATH#val picks a split. See docs/data.md.
    TRAIN = Key(())
    VAL = Key(())  # for periodic evaluation, model_best.pth and early stopping; else TEST is used
    TEST = Key(())  # if empty: TRAIN's own test or val split, else a share of TRAIN
    TEST_FRACTION = Key(0.2, Rule("between 0 and 1", lambda x: 0 < x < 1))
    VAL_FRACTION = Key(0.0, BELOW_ONE)  # the share of TRAIN to hold out where there is no VAL
    SPLIT_SEED = Key(0)
    # What decides whether a sample is held out. By position, that changes when others come or go.
    SPLIT_BY = Key("content", one_of("content", "position"))
    # Above 0, all splits are pooled, each sample is scored by one of this many models that did not
    # see it, and the final model is trained on all.
    FOLDS = Key(0, Rule("0, or at least 2", lambda x: x == 0 or x >= 2))
    FOLD = Key(0)  # written by the run: the one that a fold's own run is tested on
    FORMAT = Key("auto", one_of("auto", *(each.key for each in FORMATS)))  # see docs/data.md
    ENCODING = Key("auto", ENCODING_NAME)  # of text files that are not UTF-8, such as gbk or cp1251
    IMAGE_ROOT = Key("")  # where the images are, if that cannot be told
    BOX_FORMAT = Key("auto", one_of(*BOX_FORMATS))  # such as xywh, xyxy or xyxy_relative
    SKIP_BAD_IMAGES = Key(False)  # leave out missing and damaged images, instead of stopping
    # Rules such as "can_*=can,junk=", which merge, rename or drop the classes that they fit.
    RENAME = Key(())
    TARGET = Key(())  # tables: the column, or columns, to predict; CSV labels: the class column
    IGNORE = Key(())  # tables: columns to leave out
    CATEGORICAL = Key(())  # tables: columns to read as categories, whatever they look like
    CLASS_TARGET = Key(True)  # tables: a target of words, or in CATEGORICAL, is classified
    MISSING = Key(())  # tables: more markers for a missing value, such as -999
    DECIMAL = Key("auto", one_of("auto", "point", "comma"))  # tables: the decimal mark
    # Tables: unless this is none, a date becomes its weekday, month and so on.
    DATES = Key("none", one_of("none", "auto", "day_first", "month_first"))
    HEADER = Key("auto", one_of("auto", "yes", "no"))  # tables: whether the first row has names


class DATALOADER:
    NUM_WORKERS = Key(0)  # per process; results do not depend on it
    ASPECT_RATIO_GROUPING = Key(True)  # batch wide images with wide ones, to pad less
    CACHE_MB = Key(1024)  # per worker, for decoded images
    # Compute the output of the network's frozen layers once per image. It needs a run without
    # augmentation, and room in CACHE_MB.
    CACHE_FEATURES = Key(False)
    # Above 0, training sees only this many augmented views of each image. Each passes through the
    # frozen layers once, and is kept while there is room in CACHE_MB.
    VIEWS = Key(0)
    BANKS = Key(1, POSITIVE)  # with VIEWS: the run has this many equal parts, each with new views
    REPEATS = Key(1, POSITIVE)  # an image is decoded once, and fills this many places of a batch


class INPUT:
    # In images of over 8 bits, the values that become black and white. A new run measures them on
    # its training split; a run that has none uses the whole range.
    LEVELS = Key((), Rule("a number", lambda _: True), of=float, count=2, rising=True)
    RANDOM_FLIP = Key("horizontal", one_of("horizontal", "vertical", "both", "none"))

    # Detection
    MIN_SIZE_TRAIN = Key(tuple(range(480, 801, 32)), POSITIVE, count=SOME)  # shorter side
    MAX_SIZE_TRAIN = Key(1333, POSITIVE)  # longer side
    MIN_SIZE_TEST = Key(800, POSITIVE)
    MAX_SIZE_TEST = Key(1333, POSITIVE)
    # Width and height. Every image is stretched to this, in place of the four sizes above.
    FRAME = Key((), POSITIVE, of=int, count=2)

    class TILE:
        # Above 0, the model trains and predicts on square tiles, in place of all those sizes.
        SIZE = Key(0, Rule("0, or at least 32", lambda x: x == 0 or x >= 32))
        OVERLAP = Key(64)  # the least that neighbours share, in a tile's pixels
        SCALE = Key(1.0, POSITIVE)  # the image is resized by this before it is cut ...
        SHORTER_SIDE = Key(0)  # ... or by more, if its shorter side would be under this

    class CROP:
        ENABLED = Key(False)  # for half of the images: resize, crop, then resize as usual
        RESIZE = Key((400, 500, 600), POSITIVE, count=SOME)  # the shorter side before the crop
        SIZE = Key((384, 600), POSITIVE, count=2)  # the least and the most of each side

    ZOOM = Key((1.0, 1.0), POSITIVE, count=2)  # the least and the most magnification in a frame
    SPLICE = Key(0.0, SHARE)  # the probability of replacing one side of an image with another's
    TRANSPOSE = Key(False)  # swap the axes of half of the images; with both flips, quarter turns
    SATURATION = Key(0.0, SHARE)  # it varies by this share
    COLOR_JITTER = Key(0.0, SHARE)  # brightness varies by this share, each channel by a third of it

    # Classification
    SIZE = Key(224, POSITIVE)
    # The share of the shorter side that the centre crop keeps.
    TEST_CROP = Key(1.0, Rule("above 0 and at most 1", lambda x: 0 < x <= 1))
    SHIFT = Key(0)  # pixels of random translation
    RANDOM_RESIZED_CROP = Key(False)
    RAND_AUGMENT = Key("")  # timm's notation, such as rand-m9-mstd0.5
    RANDOM_ERASING = Key(0.0, SHARE)  # probability


class SOLVER:
    IMS_PER_BATCH = Key(16, POSITIVE)  # samples per step, over all processes and accumulation
    ACCUMULATE = Key(1, POSITIVE)  # passes into which each process splits its share of a step
    EPOCHS = Key(10.0, POSITIVE)
    MAX_ITER = Key(0)  # steps; wins over EPOCHS when set

    # rmsprop is TensorFlow's form.
    OPTIMIZER = Key("adamw", one_of("sgd", "adam", "adamw", "rmsprop", "adabound", "muon"))
    BASE_LR = Key(1e-4)
    BACKBONE_MULTIPLIER = Key(1.0)  # of the learning rate
    MOMENTUM = Key(0.9, BELOW_ONE)  # sgd, rmsprop
    BETAS = Key((0.9, 0.999), BELOW_ONE, count=2)  # adam, adamw, adabound
    EPS = Key(1e-8, POSITIVE)  # all but sgd
    WEIGHT_DECAY = Key(1e-4)
    DECAY_NORM_AND_BIAS = Key(True)

    class ADABOUND:
        FINAL_LR = Key(0.1)
        GAMMA = Key(0.001, POSITIVE)

    # Every K steps, slow weights move ALPHA of the way to the optimizer's, and replace them.
    class LOOKAHEAD:
        ENABLED = Key(False)
        K = Key(5, POSITIVE)
        ALPHA = Key(0.5, SHARE)

    LR_SCHEDULER_NAME = Key("WarmupMultiStepLR", one_of("WarmupMultiStepLR", "WarmupCosineLR"))
    GAMMA = Key(0.1, POSITIVE)  # WarmupMultiStepLR multiplies the rate by this ...
    STEPS = Key((), of=int)  # ... at these steps; if there are none,
    STEP_EPOCHS = Key((), of=float)  # at these epochs; if there are none,
    STEP_EVERY_EPOCHS = Key(0.0)  # at this interval
    WARMUP_ITERS = Key(0)  # wins over WARMUP_EPOCHS when set
    WARMUP_EPOCHS = Key(0.0)
    WARMUP_FACTOR = Key(0.001, SHARE)  # the share of the rate that the linear warm-up starts from

    # Limits the norm of the whole model's gradient. The GAL head is not part of it.
    class CLIP_GRADIENTS:
        ENABLED = Key(False)
        CLIP_VALUE = Key(0.1, POSITIVE)

    # Mixed precision. DTYPE auto: bfloat16 where the hardware has it; else float16 on a GPU, and
    # float32 on a CPU. Evaluation is always in float32.
    class AMP:
        ENABLED = Key(False)
        DTYPE = Key("auto", one_of("auto", "bfloat16", "float16"))

    TF32 = Key(False)  # CUDA: training multiplies float32 matrices with 10 bits of mantissa
    COMPILE = Key(False)  # train through torch.compile, which takes minutes to start
    EMA_DECAY = Key(0.0, BELOW_ONE)  # above 0, the weights' moving average is evaluated and saved
    PATIENCE = Key(0)  # above 0, stop after this many evaluations without a new best

    LOG_PERIOD = Key(20, POSITIVE)  # steps per line of metrics.json
    CHECKPOINT_PERIOD = Key(5000)  # steps; 0: only at the end and when interrupted
    CHECKPOINTS_KEPT = Key(3, POSITIVE)


class GAL:
    ENABLED = Key(True)
    ALPHA = Key(0.01, SHARE)  # the adjustment's length as a share of the gradient's
    BETA = Key(1.0, POSITIVE)  # the tentative step as a multiple of the learning rate
    HIDDEN = Key((64, 16), POSITIVE)  # the head's hidden widths
    HEAD = Key("mlp", one_of(*HEADS))  # cnn; noise: uniform, normal; or label, for classification
    # g is used if the tentative loss is <= (le) or < (lt) the loss, or always, or never.
    POLICY = Key("le", one_of(*POLICIES))
    OBJECTIVE = Key("paper", one_of(*OBJECTIVES))  # released or relative; see docs/method.md
    BIAS = Key(False)
    ACTIVATION = Key(False)  # ReLU between the head's layers
    NORMALIZE = Key(True)  # False: the adjustment's length is ALPHA, whatever the gradient's
    AUX_LAYERS = Key(False)  # detection: adjust every decoder layer's boxes, with the same head


class TEST:
    EVAL_PERIOD = Key(0)  # steps; wins over EVAL_EPOCHS when set
    EVAL_EPOCHS = Key(0.0)  # with neither, only at the end
    IMS_PER_BATCH = Key(0)  # per process; 0: 1 for detection (padding changes AP), else 256
    AMP = Key(False)  # score and predict images in bfloat16, on a device that is built for it
    DETECTIONS_PER_IMAGE = Key(100, POSITIVE)  # kept, and counted by AP


class COMPARE:
    SEEDS = Key(5, POSITIVE)  # SEED, SEED + 1, ...
    # Above 0, a difference this small does not matter, and seeds are added until each arm is found
    # better, worse or equivalent, or until one of the two limits is reached.
    MARGIN = Key(0.0)
    MAX_SEEDS = Key(0)  # 0: 100, or no limit with MINUTES
    MINUTES = Key(0.0)  # above 0, no seed is begun after this long
    SPLIT = Key("test", one_of("test", "val"))  # val while you are still choosing settings
    ARMS = Key(())  # further arms: "name: KEY VALUE ..." or "name vs other: KEY VALUE ..."
    SWEEPS = Key(())  # one arm per value: "KEY VALUE VALUE ..." each
