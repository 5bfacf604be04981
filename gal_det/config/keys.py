"""Every config key, with its default and range. Names are Detectron2's wherever it has one.

A class is a group of keys. A key has the type of its default, and a number is at least 0 unless a
rule says otherwise. The comment above a key describes it in docs/keys.md, which tools/write_keys.py
writes.
"""

from gal_det.config.values import (
    BELOW_ONE,
    ENCODING_NAME,
    HEAD_SIZE,
    POSITIVE,
    SHARE,
    SOME,
    Key,
    Rule,
    one_of,
)
from gal_det.data.formats import FORMATS
from gal_det.data.formats.masks import MEANINGS
from gal_det.data.images.box_checks import BOX_FORMATS
from gal_det.gal.heads import HEADS
from gal_det.gal.loss import OBJECTIVES, POLICIES

# With --data and no config file, it follows from the data.
TASK = Key("detection", one_of("detection", "classification", "regression"))
# The folder that a run writes to.
OUTPUT_DIR = Key("output/run")
# Seeds the weights, batches, augmentation and dropout. If it is negative, one is drawn.
SEED = Key(0, Rule("below 2**31", lambda x: x < 2**31))


class PLAN:
    # Choose the model, the inputs and the schedule from the training split: see docs/plan.md. It is
    # on with --data and no config file. A run's config.yaml holds the choices, with this off.
    ENABLED = Key(False)
    # The weights that the plan builds on: coco, dinov2, imagenet or scratch. auto chooses by
    # measurements of the data, and by short trials.
    START = Key("auto")
    # Above 0, SOLVER.MAX_ITER is set so that the run takes this long here.
    MINUTES = Key(0.0)
    # Detection: above 0, the plan takes the best model that predicts an image in about this many
    # milliseconds on one core of this machine.
    MAX_MS = Key(0.0)
    # Keys that the plan leaves as they are. Those of your file and command line are added.
    KEEP = Key(())


class MODEL:
    # A device such as cpu or cuda. auto is CUDA where there is one.
    DEVICE = Key("auto")
    # "": from scratch. "imagenet": the backbone's or classifier's ImageNet weights, downloaded by
    # torchvision or timm. Else a file: our checkpoint, a published DETR, or a network's weights.
    WEIGHTS = Key("")
    # A detector of transformers, by hub id or folder, in place of BACKBONE and DETR. It brings its
    # weights, input size and pixel scale: see docs/pretrained.md.
    PRETRAINED = Key("")
    # Written by the run: the model is built by the function that gal_det.train got as model=.
    OWN = Key(False)
    # Written by the run: all it takes to build that model again.
    PRETRAINED_SPEC = Key("")
    # Written by the run: Detectron2's own keys, for one of its detectors.
    DETECTRON2 = Key("")
    # Written by the run: the hub's commit of the weights, as `id@commit`.
    REVISION = Key("")
    # Detection: keep the classes of WEIGHTS as they are, and add the data's. See docs/labelling.md.
    ADD_CLASSES = Key(False)
    # Detection: the second look also learns the objects' outlines, and gives masks. The plan turns
    # it on where most objects have one. See docs/masks.md.
    MASK_ON = Key(False)
    # The side of the masks' own crops, which have a network of their own. With 0, the masks share
    # the second look's network and crops.
    MASK_SIZE = Key(0, HEAD_SIZE)
    # Detection: it learns the objects' keypoints too. The plan turns it on where the labels have
    # some. See docs/keypoints.md.
    KEYPOINT_ON = Key(False)
    # As MASK_SIZE, for the keypoints.
    KEYPOINT_SIZE = Key(0, HEAD_SIZE)
    # Detection: it learns rotated boxes too. The plan turns it on where the labels are turned
    # rectangles. See docs/rotated-boxes.md.
    ROTATED_ON = Key(False)
    # As MASK_SIZE, for the rotated boxes.
    ROTATED_SIZE = Key(0, HEAD_SIZE)
    # A detector's new classes start from the weights' classes that they resemble, not at random.
    MIX_CLASSES = Key(True)
    # Subtracted from each RGB channel. Unless it is given, a new run takes that of its WEIGHTS.
    PIXEL_MEAN = Key(
        (123.675, 116.28, 103.53), Rule("from 0 to 255", lambda x: 0 <= x <= 255), count=3
    )
    # Then each channel is divided by this.
    PIXEL_STD = Key((58.395, 57.12, 57.375), POSITIVE, count=3)
    # Set when either of the two above is given.
    PIXELS_GIVEN = Key(False)

    class BACKBONE:
        # tiny, dinov2, or a model of torchvision or timm that takes any size.
        NAME = Key("resnet50")
        # The feature maps used. The decoder reads the finest, merged with the others.
        LEVELS = Key(1, Rule("from 1 to 4", lambda x: 1 <= x <= 4))
        # The network ends this many feature maps early, for small objects.
        SKIP_LEVELS = Key(0)
        # 1 freezes the stem, 2 the next resolution as well, and so on; 5 freezes all.
        FREEZE_AT = Key(2)
        # False: FREEZE_AT is for a detector's ResNet alone. True: for any backbone or classifier.
        # Giving FREEZE_AT in a config file or on the command line sets it.
        FREEZE_ANY = Key(False)
        # Batch norm keeps its statistics, as in any detector's ResNet.
        FREEZE_NORM = Key(False)
        # Freeze depthwise kernels, whose gradients cost a CPU more than all the rest.
        FREEZE_DEPTHWISE = Key(False)
        # ResNets: DC5, a last stage of stride 16.
        DILATION = Key(False)
        # ResNets: Caffe's form; such weights set it.
        STRIDE_IN_1X1 = Key(False)
        # Channels: tiny's at stride 4, 8, and so on; dinov2's first at 8, and its last at 16.
        WIDTHS = Key((16, 48, 96, 128), POSITIVE, count=SOME)
        # tiny, dinov2: residual convolutions at each width after the first.
        DEPTH = Key(1)
        # dinov2: the share of its channels that a step leaves out.
        DROPOUT = Key(0.0, BELOW_ONE)
        # False: rounded from one image, which takes a patch of 14 for 13.
        EXACT_STRIDE = Key(True)

    class DETR:
        # The transformer's width.
        HIDDEN_DIM = Key(256, POSITIVE)
        # Attention heads.
        NHEADS = Key(8, POSITIVE)
        # The width inside a feed-forward block.
        DIM_FEEDFORWARD = Key(2048, POSITIVE)
        # Encoder layers.
        ENC_LAYERS = Key(6)
        # Decoder layers.
        DEC_LAYERS = Key(6, POSITIVE)
        # The most objects it can find in an image.
        NUM_OBJECT_QUERIES = Key(100, POSITIVE)
        # The transformer's dropout.
        DROPOUT = Key(0.1, BELOW_ONE)
        # Losses on every decoder layer.
        DEEP_SUPERVISION = Key(True)
        # The fast variant: queries start from predicted boxes.
        PROPOSALS = Key(False)
        # Proposals: the side of the box that a cell starts from.
        ANCHOR_CELLS = Key(3.0, POSITIVE)
        # Proposals: the cells that also learn each object.
        DENSE_MATCHES = Key(3, POSITIVE)
        # Proposals, focal loss: above 0, a box that overlaps a better one by this IoU is held back.
        DISTINCT_IOU = Key(0.0, BELOW_ONE)
        # Proposals: the decoder samples its boxes, in place of attending.
        EDGES = Key(False)
        # Freeze the encoder. All else but the class head then trains at BACKBONE_MULTIPLIER.
        FREEZE_ENCODER = Key(False)
        # softmax has an output for no object, and focal a sigmoid for each class.
        CLASS_LOSS = Key("softmax", one_of("softmax", "focal"))
        # The class term's weight, in the matching and in the loss.
        CLASS_WEIGHT = Key(1.0)
        # The L1 term's weight, likewise.
        L1_WEIGHT = Key(5.0)
        # The generalised IoU term's weight, likewise.
        GIOU_WEIGHT = Key(2.0)
        # Softmax: the weight of a query that has no object.
        NO_OBJECT_WEIGHT = Key(0.1)
        # Softmax: each pass of each process averages the class loss by itself, as in DETR's code.
        CLASS_LOSS_PER_PASS = Key(False)
        # A set with COCO's 80 classes gets the published DETR's 92 outputs, indexed by category id.
        COCO_OUTPUTS = Key(False)

    class SECOND_LOOK:
        # Detection: a small network corrects each box and its score from a crop of the original
        # image. The plan turns it on. See docs/second-look.md.
        ENABLED = Key(False)
        # tiny, or a network of torchvision or timm, which starts from its ImageNet weights. auto is
        # the quick model's network if its weights can be had, and else tiny.
        NETWORK = Key("auto")
        # The side of a crop.
        SIZE = Key(64, Rule("a multiple of 32, from 64", lambda x: x >= 64 and x % 32 == 0))
        # Crops are cut from a copy of the image with at least this many times the resolution of the
        # detector's input, or else from the image itself.
        DETAIL = Key(3.0, POSITIVE)

    class CLASSIFIER:
        # small_cnn, dinov2, or a model of torchvision or timm. timm/NAME insists on timm.
        NAME = Key("small_cnn")
        # small_cnn: channels per stage.
        WIDTHS = Key((32, 64, 128), POSITIVE, count=SOME)
        # Dropout, for small_cnn and timm's models.
        DROPOUT = Key(0.0, BELOW_ONE)
        # Stochastic depth, for timm's models.
        DROP_PATH = Key(0.0, BELOW_ONE)
        # The last layer starts at zero, which suits fine-tuning.
        ZERO_HEAD = Key(False)
        # The share of a label that is spread over all classes.
        LABEL_SMOOTHING = Key(0.0, BELOW_ONE)
        # balanced: classes count equally.
        CLASS_WEIGHTS = Key("none", one_of("none", "balanced"))

    class REGRESSOR:
        # The hidden layers' widths.
        HIDDEN = Key((256, 64), POSITIVE)
        # Above 1, each number is also embedded, linearly within this many quantiles.
        BINS = Key(0)
        # With BINS: the values that each number is embedded in.
        EMBEDDING = Key(16, POSITIVE)
        # Dropout after each hidden layer.
        DROPOUT = Key(0.0, BELOW_ONE)


class DATASETS:
    # A name, a path, or a tuple of them. PATH#val picks a split. See docs/data.md.
    TRAIN = Key(())
    # For periodic evaluation, model_best.pth, early stopping and a detector's settings.
    VAL = Key(())
    # If it is empty: TRAIN's own test or val split, else a share of TRAIN.
    TEST = Key(())
    # The share of TRAIN to hold out where there is no test split.
    TEST_FRACTION = Key(0.2, Rule("between 0 and 1", lambda x: 0 < x < 1))
    # The share of TRAIN to hold out where there is no VAL. With SOLVER.PATIENCE, 0 means 0.1.
    VAL_FRACTION = Key(0.0, BELOW_ONE)
    # Detection, without a validation split or folds: a few training images are left out of the
    # first 70% of the run, and its thresholds and other settings are chosen on them.
    SET_ASIDE = Key(True)
    # The rules by which samples are ordered and grouped, and a table's columns are left out. Runs
    # of earlier releases have 1, so that they keep their splits.
    VERSION = Key(2, Rule("1 or 2", lambda x: x in (1, 2)))
    # Seeds which samples are held out, and the folds.
    SPLIT_SEED = Key(0)
    # What decides whether a sample is held out: its group of related samples, its own content, or
    # its position, which changes when others come or go.
    SPLIT_BY = Key("group", one_of("group", "content", "position"))
    # What says which samples belong together: a table's column, or a regular expression whose match
    # in a file's name is its group. Without it, copies, a video's frames, a scene's tiles and a
    # table's repeated ids are found.
    GROUP = Key("")
    # Above 0, all splits are pooled, each sample is scored by one of this many models that did not
    # see it, and the final model is trained on all.
    FOLDS = Key(0, Rule("0, or at least 2", lambda x: x == 0 or x >= 2))
    # The format, where a folder holds several. See docs/data.md.
    FORMAT = Key("auto", one_of("auto", *(each.key for each in FORMATS)))
    # The encoding of text files that are not UTF-8.
    ENCODING = Key("auto", ENCODING_NAME)
    # Where the images are, if that cannot be told.
    IMAGE_ROOT = Key("")
    # What a box's four numbers mean.
    BOX_FORMAT = Key("auto", one_of(*BOX_FORMATS))
    # Masks as pictures: whether each value is one object (ids), or a class whose connected parts
    # are the objects. With none, no picture is taken for a mask.
    MASKS = Key("auto", one_of(*MEANINGS))
    # The colour of those masks that is no object. auto is black, and asks if they are mostly white.
    MASK_BACKGROUND = Key("auto", one_of("auto", "black", "white"))
    # Leave out missing and damaged images, instead of stopping.
    SKIP_BAD_IMAGES = Key(False)
    # Rules such as "can_*=can,junk=", which merge, rename or drop the classes that they fit.
    RENAME = Key(())
    # Detection: the classes that each of several merged sets is labelled for. They are those that
    # it declares, those of which an object is present in it, or all. The others take no loss and no
    # score from its images.
    LABELLED = Key("declared", one_of("declared", "present", "all"))
    # Detection: folders of images that hold none of the classes.
    BACKGROUND = Key(())
    # Tables: the column, or columns, to predict; CSV labels and VIA: what holds the class.
    TARGET = Key(())
    # Tables: columns to leave out.
    IGNORE = Key(())
    # Tables: columns to read as categories, even if they look like numbers or ids.
    CATEGORICAL = Key(())
    # Tables: a target of words, or in CATEGORICAL, is classified.
    CLASS_TARGET = Key(True)
    # Tables: a target's classes are its words as typed. Otherwise case does not count, and words
    # such as NA mean that the class is missing.
    EXACT_CLASSES = Key(True)
    # Tables: more markers for a missing value, such as -999.
    MISSING = Key(())
    # Tables: the decimal mark.
    DECIMAL = Key("auto", one_of("auto", "point", "comma"))
    # Written by the run: the training table's mark, which serves where a table could have either.
    TRAINED_DECIMAL = Key("", Rule('point, comma or ""', lambda x: x in ("point", "comma", "")))
    # Tables: unless this is none, a date becomes its weekday, month and so on.
    DATES = Key("none", one_of("none", "auto", "day_first", "month_first"))
    # Tables: whether the first row has names.
    HEADER = Key("auto", one_of("auto", "yes", "no"))


class DATALOADER:
    # Loader workers for each process. -1 chooses by the cores and the free memory. Results do not
    # depend on it.
    NUM_WORKERS = Key(0, Rule("at least -1", lambda x: x >= -1))
    # Batch wide images with wide ones, to pad less.
    ASPECT_RATIO_GROUPING = Key(True)
    # The room for each worker's decoded images, or for the feature cache.
    CACHE_MB = Key(1024)
    # Compute the output of the network's frozen layers once per image. It needs a run without
    # augmentation, and room in CACHE_MB.
    CACHE_FEATURES = Key(False)
    # Above 0, training sees only this many augmented views of each image. Each passes through the
    # frozen layers once, and is kept while there is room in CACHE_MB.
    VIEWS = Key(0)
    # With VIEWS: the run has this many equal parts, each with new views.
    BANKS = Key(1, POSITIVE)
    # An image is decoded once, and fills this many places of a batch.
    REPEATS = Key(1, POSITIVE)


class INPUT:
    # In images of over 8 bits, the values that become black and white. A new run measures them on
    # its training split; a run that has none uses the whole range.
    LEVELS = Key((), Rule("a number", lambda _: True), of=float, count=2, rising=True)
    # How training mirrors images.
    RANDOM_FLIP = Key("horizontal", one_of("horizontal", "vertical", "both", "none"))
    # Classes that a mirror would turn into others. An image that shows one is never mirrored.
    UNMIRRORED = Key(())
    # Detection: training draws an image's shorter side from these.
    MIN_SIZE_TRAIN = Key(tuple(range(480, 801, 32)), POSITIVE, count=SOME)
    # Detection: the limit of the longer side in training.
    MAX_SIZE_TRAIN = Key(1333, POSITIVE)
    # Detection: the shorter side in scoring and predicting.
    MIN_SIZE_TEST = Key(800, POSITIVE)
    # Detection: the limit of the longer side there.
    MAX_SIZE_TEST = Key(1333, POSITIVE)
    # Width and height. Every image is stretched to this, in place of the four sizes above.
    FRAME = Key((), POSITIVE, of=int, count=2)
    # Detection on CUDA: training batches whose size varies are padded to a multiple of this, which
    # is halved until it is at most a quarter of the side. With 0, only to their largest image.
    SIZE_DIVISIBILITY = Key(128)

    class TILE:
        # Above 0, the model trains and predicts on square tiles, in place of all those sizes.
        SIZE = Key(0, Rule("0, or at least 32", lambda x: x == 0 or x >= 32))
        # The least that neighbours share, in a tile's pixels.
        OVERLAP = Key(64)
        # The image is resized by this before it is cut.
        SCALE = Key(1.0, POSITIVE)
        # It is resized by more, if its shorter side would be under this.
        SHORTER_SIDE = Key(0)

    class CROP:
        # For half of the images: resize, crop, then resize as usual.
        ENABLED = Key(False)
        # The shorter side before the crop.
        RESIZE = Key((400, 500, 600), POSITIVE, count=SOME)
        # The least and the most of each side.
        SIZE = Key((384, 600), POSITIVE, count=2)

    # The least and the most magnification in a frame.
    ZOOM = Key((1.0, 1.0), POSITIVE, count=2)
    # The probability of replacing one side of an image with another's.
    SPLICE = Key(0.0, SHARE)
    # Swap the axes of half of the images; with both flips, quarter turns.
    TRANSPOSE = Key(False)
    # Saturation varies by this share.
    SATURATION = Key(0.0, SHARE)
    # Brightness varies by this share, each channel by a third of it.
    COLOR_JITTER = Key(0.0, SHARE)
    # Classification: the side of the square input.
    SIZE = Key(224, POSITIVE)
    # Classification: the share of the shorter side that the centre crop keeps. With 0 there is no
    # crop, and the whole image is stretched to a square.
    TEST_CROP = Key(1.0, SHARE)
    # Classification: pixels of random translation.
    SHIFT = Key(0)
    # Classification: train on crops of random size and shape.
    RANDOM_RESIZED_CROP = Key(False)
    # Classification: RandAugment in timm's notation, such as rand-m9-mstd0.5.
    RAND_AUGMENT = Key("")
    # Classification: the probability of erasing a patch.
    RANDOM_ERASING = Key(0.0, SHARE)


class SOLVER:
    # Samples per step, over all processes and accumulation.
    IMS_PER_BATCH = Key(16, POSITIVE)
    # Passes into which each process splits its share of a step.
    ACCUMULATE = Key(1, POSITIVE)
    # The run's length in passes over the training split.
    EPOCHS = Key(10.0, POSITIVE)
    # The length in steps. Above 0, it wins over EPOCHS.
    MAX_ITER = Key(0)
    # The optimizer. rmsprop is TensorFlow's form.
    OPTIMIZER = Key("adamw", one_of("sgd", "adam", "adamw", "rmsprop", "adabound", "muon"))
    # The learning rate.
    BASE_LR = Key(0.0001)
    # The backbone's share of the learning rate.
    BACKBONE_MULTIPLIER = Key(1.0)
    # For sgd and rmsprop.
    MOMENTUM = Key(0.9, BELOW_ONE)
    # For adam, adamw, adabound and muon.
    BETAS = Key((0.9, 0.999), BELOW_ONE, count=2)
    # For all optimizers but sgd.
    EPS = Key(1e-08, POSITIVE)
    # Decoupled for adamw and muon, and added to the gradient for the others.
    WEIGHT_DECAY = Key(0.0001)
    # Whether weight decay also applies to norms and biases.
    DECAY_NORM_AND_BIAS = Key(True)

    class ADABOUND:
        # The rate that AdaBound's bounds close in on.
        FINAL_LR = Key(0.1)
        # How quickly they do.
        GAMMA = Key(0.001, POSITIVE)

    class LOOKAHEAD:
        # Keep slow weights, which now and then replace the optimizer's.
        ENABLED = Key(False)
        # The steps between two replacements.
        K = Key(5, POSITIVE)
        # The share of the way that the slow weights move each time.
        ALPHA = Key(0.5, SHARE)

    # Whether the rate falls in steps or along a cosine.
    LR_SCHEDULER_NAME = Key("WarmupMultiStepLR", one_of("WarmupMultiStepLR", "WarmupCosineLR"))
    # WarmupMultiStepLR multiplies the rate by this at each of its steps.
    GAMMA = Key(0.1, POSITIVE)
    # The steps at which it does.
    STEPS = Key((), of=int)
    # Without STEPS: the epochs at which it does.
    STEP_EPOCHS = Key((), of=float)
    # Without either: the interval at which it does.
    STEP_EVERY_EPOCHS = Key(0.0)
    # Steps of warm-up. Above 0, it wins over WARMUP_EPOCHS.
    WARMUP_ITERS = Key(0)
    # Epochs of warm-up.
    WARMUP_EPOCHS = Key(0.0)
    # The share of the rate that the linear warm-up starts from.
    WARMUP_FACTOR = Key(0.001, SHARE)
    # With MODEL.MASK_SIZE, the crops that the masks learn from, for each sample of a step.
    MASK_CROPS = Key(4, POSITIVE)
    # The same, with MODEL.KEYPOINT_SIZE.
    KEYPOINT_CROPS = Key(4, POSITIVE)
    # The same, with MODEL.ROTATED_SIZE.
    ROTATED_CROPS = Key(4, POSITIVE)

    class SECOND_LOOK:
        # The crops that the second look learns from, for each sample of a step.
        CROPS = Key(8, POSITIVE)
        # Its learning rate. It has a Muon optimizer of its own, which follows the same schedule.
        LR = Key(0.003)

    class CLIP_GRADIENTS:
        # Limit the norm of the whole model's gradient, leaving out the GAL head.
        ENABLED = Key(False)
        # That limit.
        CLIP_VALUE = Key(0.1, POSITIVE)

    class AMP:
        # Train in mixed precision.
        ENABLED = Key(False)
        # auto is bfloat16 where the hardware has it; else float16 on a GPU, and float32 on a CPU.
        DTYPE = Key("auto", one_of("auto", "bfloat16", "float16"))

    # CUDA: training multiplies float32 matrices with 10 bits of mantissa.
    TF32 = Key(False)
    # CUDA: replay the model's training passes from CUDA graphs. See docs/distributed.md.
    CUDA_GRAPHS = Key(False)
    # Train through torch.compile, which takes minutes to start and has not yet been quicker.
    COMPILE = Key(False)
    # Above 0, the weights' moving average is evaluated and saved.
    EMA_DECAY = Key(0.0, BELOW_ONE)
    # Above 0, stop after this many evaluations of the validation split without a new best.
    PATIENCE = Key(0)
    # Detection: once the score on held-out images has levelled off, the learning rate falls to 0
    # and the run ends. The plan sets it, and giving a length turns it off.
    EARLY_DECAY = Key(False)
    # Detection: the run ends with its starting weights if they score higher than the trained ones,
    # on images that it has not learned. The plan sets it for published detectors.
    FALL_BACK = Key(False)
    # Steps per line of metrics.json.
    LOG_PERIOD = Key(20, POSITIVE)
    # Steps between checkpoints. With 0, only at the end and when interrupted.
    CHECKPOINT_PERIOD = Key(5000)
    # How many of those are kept.
    CHECKPOINTS_KEPT = Key(3, POSITIVE)


class GAL:
    # Train with GAL.
    ENABLED = Key(True)
    # The adjustment's length as a share of the gradient's.
    ALPHA = Key(0.01, SHARE)
    # The tentative step as a multiple of the learning rate.
    BETA = Key(1.0, POSITIVE)
    # The head's hidden widths.
    HIDDEN = Key((64, 16), POSITIVE)
    # uniform and normal are noise, and label is a fixed rule for classification.
    HEAD = Key("mlp", one_of(*HEADS))
    # g is used if the tentative loss is <= (le) or < (lt) the loss, or always, or never.
    POLICY = Key("le", one_of(*POLICIES))
    # What the head descends. See docs/method.md.
    OBJECTIVE = Key("paper", one_of(*OBJECTIVES))
    # Give the head's layers biases.
    BIAS = Key(False)
    # ReLU between the head's layers.
    ACTIVATION = Key(False)
    # False: the adjustment's length is ALPHA, whatever the gradient's.
    NORMALIZE = Key(True)
    # Detection: adjust every decoder layer's boxes, with the same head.
    AUX_LAYERS = Key(False)


class TEST:
    # Steps between evaluations. Above 0, it wins over EVAL_EPOCHS.
    EVAL_PERIOD = Key(0)
    # Epochs between evaluations. With neither, the model is scored only at the end.
    EVAL_EPOCHS = Key(0.0)
    # For each process. 0 means 256, but for detection, where padding changes AP: there a CPU scores
    # one image at a time, and a GPU several of one size.
    IMS_PER_BATCH = Key(0)
    # Score and predict images in bfloat16, on a device that is built for it.
    AMP = Key(False)
    # The detections that are kept, and counted by AP.
    DETECTIONS_PER_IMAGE = Key(100, POSITIVE)
    # False: a model that has learned masks gives only boxes, which is quicker.
    MASKS = Key(True)
    # With masks: a detection's box is the one around its mask, unless that fails the run's check.
    BOXES_FROM_MASKS = Key(False)
    # Detection: the run ends by writing model_quick.onnx, which then predicts for its folder on a
    # CPU. The plan sets it on a CPU. See docs/deploying.md.
    QUICK_MODEL = Key(False)
    # False: INPUT.FRAME is for training alone, and images are scored at INPUT.MIN_SIZE_TEST.
    IN_FRAME = Key(True)

    class SECOND_LOOK:
        # How often it looks at a box, each time from its last result. The results are averaged, and
        # 0 leaves it out.
        PASSES = Key(2)
        # It looks at an image's best detection, and at those that score at least this.
        MIN_SCORE = Key(0.1, SHARE)
        # It looks at no more than this many detections of an image, or for each of its tiles.
        MAX_BOXES = Key(100, POSITIVE)


class COMPARE:
    # How many seeds each arm runs, from SEED on. One gives figures, and no verdict.
    SEEDS = Key(5, POSITIVE)
    # Above 0, a difference this small does not matter, and seeds are added until each arm is found
    # better, worse or equivalent, or until one of the two limits is reached.
    MARGIN = Key(0.0)
    # The most seeds. 0 means 100, or no limit with MINUTES.
    MAX_SEEDS = Key(0)
    # Above 0, no seed is begun after this long.
    MINUTES = Key(0.0)
    # The split that is compared. Use val while you are still choosing settings.
    SPLIT = Key("test", one_of("test", "val"))
    # Run the control arm, in which a random direction takes the place of the head's.
    NOISE = Key(True)
    # Further arms: "name: KEY VALUE ..." or "name vs other: KEY VALUE ...".
    ARMS = Key(())
    # One arm per value: "KEY VALUE VALUE ..." each.
    SWEEPS = Key(())
