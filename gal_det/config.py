"""Every config key, with its default. Names are Detectron2's wherever it has one."""

from fvcore.common.config import CfgNode


def get_cfg() -> CfgNode:
    """A fresh copy of the defaults."""
    cfg = CfgNode()
    cfg.TASK = "detection"  # detection, classification or regression
    cfg.OUTPUT_DIR = "output/run"
    cfg.SEED = 0  # of weights, batches, augmentation and dropout; negative: draw one
    for add in (_plan, _model, _datasets, _input, _solver, _gal, _test, _compare):
        add(cfg)
    return cfg


def _plan(cfg: CfgNode) -> None:
    cfg.PLAN = plan = CfgNode()
    # Choose the model, the inputs and the schedule from the training split: see docs/plan.md. It is
    # on with --data and no config file. A run's config.yaml holds the choices, with this off.
    plan.ENABLED = False
    plan.MINUTES = 0.0  # above 0, SOLVER.MAX_ITER is set so that the run takes this long here
    plan.KEEP = ()  # keys to leave as they are; those of your file and command line are added
    plan.REASONS = ()  # written by the plan, a line per choice


def _model(cfg: CfgNode) -> None:
    cfg.MODEL = model = CfgNode()
    model.DEVICE = "auto"  # cpu, cuda, ...; auto is CUDA where there is one
    # "": from scratch. "imagenet": the backbone's or classifier's ImageNet weights, downloaded by
    # torchvision or timm. Else a file: our checkpoint, a published DETR, or a network's weights.
    model.WEIGHTS = ""
    # A detector of transformers, by hub id or folder, in place of BACKBONE and DETR. It brings
    # its weights, input size and pixel scale: see docs/pretrained.md.
    model.PRETRAINED = ""
    model.PRETRAINED_SPEC = ""  # written by the run: all it takes to build that model again
    # Unless you or a config file give these two, a new run takes those of its WEIGHTS.
    model.PIXEL_MEAN = (123.675, 116.28, 103.53)  # RGB, of 0..255
    model.PIXEL_STD = (58.395, 57.12, 57.375)
    model.PIXELS_GIVEN = False  # giving either sets it

    model.BACKBONE = backbone = CfgNode()
    backbone.NAME = "resnet50"  # tiny, or a model of torchvision or timm that takes any size
    backbone.LEVELS = 1  # feature maps used; the decoder reads the finest, merged with the others
    backbone.SKIP_LEVELS = 0  # the network ends this many feature maps early, for small objects
    backbone.FREEZE_AT = 2  # 1 freezes the stem, 2 the next resolution as well, ..., 5 all
    # False: FREEZE_AT is for a detector's ResNet alone. True: for any backbone or classifier.
    # Giving FREEZE_AT in a config file or on the command line sets it.
    backbone.FREEZE_ANY = False
    backbone.FREEZE_NORM = False  # batch norm keeps its statistics, as in any detector's ResNet
    backbone.FREEZE_DEPTHWISE = False  # on a CPU their gradients cost more than all the rest
    backbone.DILATION = False  # ResNets: DC5, a last stage of stride 16
    backbone.STRIDE_IN_1X1 = False  # ResNets: Caffe's form; such weights set it
    backbone.WIDTHS = (16, 48, 96, 128)  # tiny: channels at stride 4, 8, 16, ...
    backbone.DEPTH = 1  # tiny: residual convolutions at each width after the first

    model.DETR = detr = CfgNode()
    detr.HIDDEN_DIM = 256
    detr.NHEADS = 8
    detr.DIM_FEEDFORWARD = 2048
    detr.ENC_LAYERS = 6
    detr.DEC_LAYERS = 6
    detr.NUM_OBJECT_QUERIES = 100  # the most objects it can find in an image
    detr.DROPOUT = 0.1
    detr.DEEP_SUPERVISION = True  # losses on every decoder layer
    detr.PROPOSALS = False  # the fast variant: queries start from predicted boxes
    detr.ANCHOR_CELLS = 3.0  # proposals: the side of the box each feature cell starts from
    detr.DENSE_MATCHES = 3  # proposals: the cells that also learn each object, in training
    # Proposals, focal loss: above 0, a box that overlaps a better one by this IoU is held back.
    detr.DISTINCT_IOU = 0.0
    detr.CLASS_LOSS = "softmax"  # or focal
    detr.CLASS_WEIGHT = 1.0  # these three weigh both the matching costs and the losses
    detr.L1_WEIGHT = 5.0
    detr.GIOU_WEIGHT = 2.0
    detr.NO_OBJECT_WEIGHT = 0.1  # softmax only

    model.CLASSIFIER = classifier = CfgNode()
    classifier.NAME = "small_cnn"  # or a model of torchvision or timm; timm/<name> insists on timm
    classifier.WIDTHS = (32, 64, 128)  # small_cnn: channels per stage
    classifier.DROPOUT = 0.0  # small_cnn and timm models
    classifier.DROP_PATH = 0.0  # timm models
    classifier.ZERO_HEAD = False  # the last layer starts at zero, which suits fine-tuning
    classifier.LABEL_SMOOTHING = 0.0
    classifier.CLASS_WEIGHTS = "none"  # balanced: every class weighs the same in the loss

    model.REGRESSOR = regressor = CfgNode()
    regressor.HIDDEN = (256, 64)
    regressor.BINS = 0  # above 1, each number is also embedded, linearly within this many quantiles
    regressor.EMBEDDING = 16  # the values that it gets
    regressor.DROPOUT = 0.0


def _datasets(cfg: CfgNode) -> None:
    cfg.DATASETS = data = CfgNode()
    # Each takes a name, a path, or a tuple of them; PATH#val picks a split. See docs/data.md.
    data.TRAIN = ()
    data.VAL = ()  # for periodic evaluation, model_best.pth and early stopping; else TEST is used
    data.TEST = ()  # if empty: TRAIN's own test or val split, else a share of TRAIN
    data.TEST_FRACTION = 0.2
    data.VAL_FRACTION = 0.0  # the share of TRAIN to hold out where there is no VAL
    data.SPLIT_SEED = 0
    data.FORMAT = "auto"  # or its name, such as yolo or class_folders: see docs/data.md
    data.ENCODING = "auto"  # of text files that are not UTF-8, such as gbk or cp1251
    data.IMAGE_ROOT = ""  # where the images are, if that cannot be told
    data.BOX_FORMAT = "auto"  # xywh, xyxy, xywh_relative, xyxy_relative or cxcywh_relative
    data.SKIP_BAD_IMAGES = False  # leave out missing and damaged images, instead of stopping
    data.TARGET = ()  # tables: the column, or columns, to predict; CSV labels: the class column
    data.IGNORE = ()  # tables: columns to leave out
    data.CATEGORICAL = ()  # tables: columns to read as categories, whatever they look like
    data.MISSING = ()  # tables: more markers for a missing value, such as -999
    data.DECIMAL = "auto"  # tables: point or comma
    # Tables: a date becomes its weekday, month and so on. none, auto, day_first or month_first.
    data.DATES = "none"
    data.HEADER = "auto"  # tables: yes or no

    cfg.DATALOADER = loader = CfgNode()
    loader.NUM_WORKERS = 0  # per process; results do not depend on it
    loader.ASPECT_RATIO_GROUPING = True  # batch wide images with wide ones, to pad less
    loader.CACHE_MB = 1024  # per worker, for decoded images
    # Compute the output of the network's frozen layers once per image. It needs a run without
    # augmentation, and room in CACHE_MB.
    loader.CACHE_FEATURES = False
    loader.REPEATS = 1  # each image fills this many places of its batch, and is decoded once


def _input(cfg: CfgNode) -> None:
    cfg.INPUT = image = CfgNode()
    # In images of over 8 bits, the values that become black and white. A new run measures them on
    # its training split; a run that has none uses the whole range.
    image.LEVELS = ()
    image.RANDOM_FLIP = "horizontal"  # vertical, both or none

    # Detection
    image.MIN_SIZE_TRAIN = (480, 512, 544, 576, 608, 640, 672, 704, 736, 768, 800)  # shorter side
    image.MAX_SIZE_TRAIN = 1333  # longer side
    image.MIN_SIZE_TEST = 800
    image.MAX_SIZE_TEST = 1333
    image.FRAME = ()  # width, height: stretch every image to this, in place of the four above
    image.TILE = CfgNode()
    image.TILE.SIZE = 0  # above 0: train and predict on square tiles, in place of all those
    image.TILE.OVERLAP = 64  # the least that neighbours share, in a tile's pixels
    image.TILE.SCALE = 1.0  # the image is resized by this before it is cut ...
    image.TILE.SHORTER_SIDE = 0  # ... or by more, if its shorter side would be under this
    image.CROP = CfgNode()
    image.CROP.ENABLED = False  # for half of the images: resize, crop, then resize as usual
    image.CROP.RESIZE = (400, 500, 600)  # the shorter side before the crop
    image.CROP.SIZE = (384, 600)  # the least and the most of each side
    image.ZOOM = (1.0, 1.0)  # the least and the most magnification inside the same frame
    image.SPLICE = 0.0  # the probability of replacing one side of an image with another's
    image.TRANSPOSE = False  # swap the axes of half of the images; with both flips, quarter turns
    image.SATURATION = 0.0  # it varies by this share
    image.COLOR_JITTER = 0.0  # brightness varies by this share, each channel by a third of it

    # Classification
    image.SIZE = 224
    image.TEST_CROP = 1.0  # the share of the shorter side that the centre crop keeps
    image.SHIFT = 0  # pixels of random translation
    image.RANDOM_RESIZED_CROP = False
    image.RAND_AUGMENT = ""  # timm's notation, such as rand-m9-mstd0.5
    image.RANDOM_ERASING = 0.0  # probability


def _solver(cfg: CfgNode) -> None:
    cfg.SOLVER = solver = CfgNode()
    solver.IMS_PER_BATCH = 16  # samples per step, over all processes and accumulation
    solver.ACCUMULATE = 1  # passes into which each process splits its share of a step
    solver.EPOCHS = 10.0
    solver.MAX_ITER = 0  # steps; wins over EPOCHS when set

    solver.OPTIMIZER = "adamw"  # sgd, adam, adamw, rmsprop (TensorFlow's form), adabound or muon
    solver.BASE_LR = 1e-4
    solver.BACKBONE_MULTIPLIER = 1.0  # of the learning rate
    solver.MOMENTUM = 0.9  # sgd, rmsprop
    solver.BETAS = (0.9, 0.999)  # adam, adamw, adabound
    solver.EPS = 1e-8  # all but sgd
    solver.WEIGHT_DECAY = 1e-4
    solver.DECAY_NORM_AND_BIAS = True
    solver.ADABOUND = CfgNode({"FINAL_LR": 0.1, "GAMMA": 1e-3})
    # Every K steps, slow weights move ALPHA of the way to the optimizer's, and replace them.
    solver.LOOKAHEAD = CfgNode({"ENABLED": False, "K": 5, "ALPHA": 0.5})

    solver.LR_SCHEDULER_NAME = "WarmupMultiStepLR"  # or WarmupCosineLR
    solver.GAMMA = 0.1  # WarmupMultiStepLR multiplies the rate by this ...
    solver.STEPS = ()  # ... at these steps; if there are none,
    solver.STEP_EPOCHS = ()  # at these epochs; if there are none,
    solver.STEP_EVERY_EPOCHS = 0.0  # at this interval
    solver.WARMUP_ITERS = 0  # wins over WARMUP_EPOCHS when set
    solver.WARMUP_EPOCHS = 0.0
    solver.WARMUP_FACTOR = 0.001  # the share of the rate that the linear warm-up starts from

    # Limits the norm of the whole model's gradient. The GAL head is not part of it.
    solver.CLIP_GRADIENTS = CfgNode({"ENABLED": False, "CLIP_VALUE": 0.1})
    # Mixed precision. DTYPE auto: bfloat16 where the hardware has it; else float16 on a GPU, and
    # float32 on a CPU. Evaluation is always in float32.
    solver.AMP = CfgNode({"ENABLED": False, "DTYPE": "auto"})
    solver.TF32 = False  # CUDA: training multiplies float32 matrices with 10 bits of mantissa
    solver.COMPILE = False  # train through torch.compile, which takes minutes to start
    solver.EMA_DECAY = 0.0  # above 0, a moving average of the weights is evaluated and saved
    solver.PATIENCE = 0  # above 0, stop after this many evaluations without a new best

    solver.LOG_PERIOD = 20  # steps per line of metrics.json
    solver.CHECKPOINT_PERIOD = 5000  # steps; 0: only at the end and when interrupted
    solver.CHECKPOINTS_KEPT = 3


def _gal(cfg: CfgNode) -> None:
    cfg.GAL = gal = CfgNode()
    gal.ENABLED = True
    gal.ALPHA = 0.01  # the adjustment's length as a share of the gradient's
    gal.BETA = 1.0  # the tentative step as a multiple of the learning rate
    gal.HIDDEN = (64, 16)  # the head's hidden widths
    gal.HEAD = "mlp"  # cnn; noise: uniform, normal; or label, for classification
    gal.POLICY = "le"  # use g if the tentative loss is <= (le) or < (lt) the loss; always; never
    gal.OBJECTIVE = "paper"  # released or relative; see docs/method.md
    gal.BIAS = False
    gal.ACTIVATION = False  # ReLU between the head's layers
    gal.NORMALIZE = True  # False: the adjustment's length is ALPHA, whatever the gradient's
    gal.AUX_LAYERS = False  # detection: adjust every decoder layer's boxes, with the same head


def _test(cfg: CfgNode) -> None:
    cfg.TEST = test = CfgNode()
    test.EVAL_PERIOD = 0  # steps; wins over EVAL_EPOCHS when set
    test.EVAL_EPOCHS = 0.0  # with neither, only at the end
    test.IMS_PER_BATCH = 0  # per process; 0: 1 for detection (padding changes AP), else 256
    test.DETECTIONS_PER_IMAGE = 100  # kept, and counted by AP


def _compare(cfg: CfgNode) -> None:
    cfg.COMPARE = compare = CfgNode()
    compare.SEEDS = 5  # SEED, SEED + 1, ...
    # Above 0, a difference this small does not matter, and seeds are added until each arm is found
    # better, worse or equivalent, or until one of the two limits is reached.
    compare.MARGIN = 0.0
    compare.MAX_SEEDS = 0  # 0: 100, or no limit with MINUTES
    compare.MINUTES = 0.0  # above 0, no seed is begun after this long
    compare.SPLIT = "test"  # or val, while you are still choosing settings
    compare.ARMS = ()  # further arms: "name: KEY VALUE ..." or "name vs other: KEY VALUE ..."
    compare.SWEEPS = ()  # one arm per value: "KEY VALUE VALUE ..." each
