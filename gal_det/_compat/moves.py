"""Where each name of an earlier release is now. All modules are under `gal_det`."""

# By old module, the modules that have its names. `Old=New` was renamed, and `*` is all the rest.
MOVES: dict[str, dict[str, str]] = {
    "adapters.class_table": {"reporting.class_table": "*"},
    "adapters.classification.predicting": {
        "_compat.predicting": "predict_classes predictions=class_predictions"
    },
    "adapters.detection.adapter": {"_compat.detection": "Detection", "_compat.found": "Found"},
    "adapters.detection.augment": {"_compat.found": "Sample centred splice"},
    "adapters.detection.explaining": {"_compat.found": "explain"},
    "adapters.detection.found": {
        "_compat.found": "Detect Found as_found",
        "vision.geometry": "areas shared_areas ious",
    },
    "adapters.detection.matching": {"_compat.found": "match"},
    "adapters.detection.predicting": {
        "_compat.found": "drawn write_test_files",
        "_compat.predicting": "predict_boxes predictions=box_predictions",
    },
    "adapters.detection.preprocessing": {"vision.preprocessing": "*"},
    "adapters.detection.pretrained.adapter": {
        "_compat.detection": "PretrainedDetection",
        "weights.fitting": "spelled_as",
    },
    "adapters.detection.pretrained.criterion": {"_compat.detection": "OwnCriterion"},
    "adapters.detection.pretrained.detector": {
        "adapters.detection.pretrained.model": "* Detector=PretrainedModel",
        "weights.pretrained.library": "PREFIX",
    },
    "adapters.detection.pretrained.families": {
        "weights.pretrained.families": "*",
        "data.reading.text": "Config=Document",
    },
    "adapters.detection.pretrained.folders": {"weights.hub": "* is_published=is_model_folder"},
    "adapters.detection.pretrained.library": {"weights.pretrained.library": "*"},
    "adapters.detection.pretrained.spec": {"weights.pretrained.spec": "*"},
    "adapters.detection.resizing": {"vision.resizing": "*", "_compat.found": "read_resized"},
    "adapters.detection.stitching": {"_compat.found": "stitch"},
    "adapters.detection.threshold": {
        "_compat.found": "best_threshold",
        "data.facts": "DEFAULT_THRESHOLD",
    },
    "adapters.detection.tiles": {"vision.tiles": "*", "_compat.found": "crop_of"},
    "adapters.drawings": {"inference.drawings": "*"},
    "adapters.exported": {"_compat.predicting": "Exported"},
    "adapters.features": {"_compat.stages": "FeatureFeed"},
    "adapters.findings": {"reporting.findings": "*"},
    "adapters.fonts": {"reporting.fonts": "*"},
    "adapters.imagenet": {"weights.imagenet": "*"},
    "adapters.pictures": {"reporting.pictures": "*"},
    "adapters.inputs": {"inference.inputs": "*", "_compat.predicting": "in_batches"},
    "adapters.own_augmentation": {"_compat.found": "with_boxes"},
    "adapters.pixels": {
        "_compat.configs": "FLIPS",
        "inference.source": "image_inputs origin",
        "vision.preprocessing": "levels_of",
    },
    "adapters.protocol": {"_compat.detection": "Streaming", "_compat.predicting": "Predict"},
    "adapters.records": {
        "data.records": "*",
        "data.facts": "Facts",
        "inference.query": "Prediction",
        "_compat.predicting": "Query",
    },
    "adapters.regression.predicting": {
        "adapters.regression.adapter": "encoded",
        "_compat.predicting": "predict_rows",
    },
    "adapters.sources": {
        "inference.inputs": "* Sources=Inputs",
        "_compat.predicting": "in_batches",
    },
    "adapters.task": {"_compat.predicting": "Deployed Task"},
    "adapters.weights": {"weights.fitting": "*", "weights.imagenet": "imagenet_weights"},
    "cli.settings": {"_compat.configs": "settings", "runs.request": "task_of_data"},
    "d2.model": {"d2.model": "refuse_pretrained=refuse_native_keys"},
    "d2.run": {"d2.config": "default_config"},
    "d2.step": {"d2.catalog": "Record=DatasetDict"},
    "data.archives": {"data.reading.archives": "*"},
    "data.box_checks": {"data.images.box_checks": "*", "_compat.data": "measure_images"},
    "data.boxes": {"data.images.boxes": "*"},
    "data.cache": {"data.reading.cache": "*"},
    "data.cells": {"data.tables.cells": "*"},
    "data.coco": {
        "data.images.results": "*",
        "data.formats.coco": "looks_like_coco read_coco",
        "_compat.data": "read_results",
    },
    "data.formats.sheets": {"data.formats.figures": "NO_BOX around turned united"},
    "data.images.results": {"_compat.data": "read_results"},
    "data.code_pages": {"data.reading.code_pages": "*"},
    "data.convert": {"files": "require_empty"},
    "data.columns": {"data.tables.columns": "*"},
    "data.dates": {"data.tables.dates": "*"},
    "data.decoding": {"data.images.decoding": "*"},
    "data.digits": {"data.images.digits": "*", "data.reading.cache": "cached"},
    "data.formats.yolo": {"_compat.data": "read_description"},
    "data.images": {
        "data.images.files": "Header Page SUFFIXES Size bad_image inspect_images "
        "is_image pack_paths pages read_deep_values read_header "
        "read_image refuse_unreadable resized same_shape to_rgb"
    },
    "data.images.overlap": {"vision.geometry": "*"},
    "data.labelled": {"data.images.labelled": "*"},
    "data.limits": {"data.reading.limits": "*"},
    "data.measurements": {"data.images.measurements": "*"},
    "data.numbers": {"data.tables.numbers": "*"},
    "data.paths": {"data.reading.paths": "*"},
    "data.tables": {
        "data.tables.table": "Table from_frame read_table without_missing write_diabetes"
    },
    "data.text": {"data.reading.text": "*"},
    "data.video": {"data.images.video": "*"},
    "data.voc": {"data.formats.voc": "listed_files read_voc"},
    "data.yolo": {
        "data.formats.yolo": "label_file read_names read_yolo split_by_folder",
        "_compat.data": "read_description",
    },
    "engine.checkpoints": {"weights.checkpoints": "*"},
    "engine.foreign": {"weights.unpickling": "*"},
    "engine.hardware": {
        "adapters.precision": "cpu_has_bfloat16",
        "engine.cores": "keep_freed_memory",
    },
    "engine.launch": {"engine.signals": "end_with_parent"},
    "engine.neighbours": {"engine.threads": "*"},
    "engine.solver": {"_compat.configs": "OPTIMIZERS"},
    "engine.trainer": {"engine.loop": "* Plan=Timetable", "_compat.runs": "Trainer"},
    "engine.window": {"engine.step_figures": "* Window=StepFigures"},
    "inference.exported": {
        "inference.backends.onnx_runtime": "IN_GRAPH",
        "_compat.predicting": "Exported",
    },
    "inference.predictor": {"inference.backends.pytorch": "restore"},
    "inference.prelabels": {"_compat.found": "doubt_of"},
    "pages": {"reporting.pages": "* Table=PageTable"},
    "plan.classification": {"_compat.plans": "plan_classification"},
    "plan.frozen": {"_compat.plans": "plan_coco plan_dinov2"},
    "runs.caching": {"_compat.stages": "bank_feed feature_feeds"},
    "runs.configs": {
        "config.layers": "DEFAULTS SIZE_KEYS flatten",
        "config.stored": "as_plain as_yaml",
        "config.written": "find_config load_config pairs shipped_folder",
        "_compat.configs": "from_plain merge_file override set_values users_keys",
    },
    "runs.export": {"inference.export": "*"},
    "runs.minutes": {"_compat.runs": "fit_to_minutes", "_compat.stages": "with_minutes"},
    "runs.models": {
        "_compat.weights": "adopt_model follow_weights load_start read_checkpoint "
        "trained_model warn_of_scratch"
    },
    "runs.plan": {},
    "runs.plan.choices": {"plan.choices": "*", "config.values": "Keys=Values"},
    "runs.plan.classification": {
        "plan.classification": "*",
        "_compat.plans": "plan_classification",
    },
    "runs.plan.detection": {"plan.detection": "*"},
    "runs.plan.pretrained": {"plan.pretrained": "*"},
    "runs.plan.regression": {"plan.regression": "*"},
    "runs.plan.view": {"plan.view": "*"},
    "runs.planning": {
        "_compat.runs": "PLANNERS choose_levels inherit inherit_from planned_keys settle",
        "_compat.stages": "with_plan",
        "plan.reasons": "plan_as_text describe=plan_as_text",
    },
    "runs.predictor": {"inference.predictor": "*"},
    "runs.pretrained": {"_compat.weights": "as_checkpoint describe read_weights"},
    "runs.recipe": {"runs.building": "* build_plan=build_timetable"},
    "runs.report": {"_compat.runs": "Rows"},
    "runs.resume": {"_compat.runs": "check_config"},
    "runs.reuse": {"study.reuse": "*"},
    "runs.settings": {"_compat.configs": "settings", "runs.request": "task_of_data"},
    "runs.stages": {
        "runs.output": "*",
        "_compat.stages": "Resolved planned read_data read_start resolve",
    },
    "runs.starting": {
        "runs.first_model": "*",
        "_compat.stages": "mix_class_rows or_imagenet starting_model",
        "_compat.weights": "NAME_KEYS keys_for_weights stated_keys tell_of_dilation",
        "weights.needs": "open_keys",
    },
    "runs.starts": {
        "runs.candidates": "* Start=Candidate",
        "plan.starts.imagenet": "LITE0",
        "_compat.plans": "network_named",
    },
    "runs.tasks": {
        "weights.checkpoints": "Facts",
        "runs.building": "Prepared prepare",
        "adapters.task": "build_adapter",
        "adapters.detection.task": "build_detection",
        "_compat.runs": "learn_facts",
        "config.data_options": "read_options read_splits sources",
    },
    "runs.train": {
        "adapters.protocol": "Results=Scores",
        "runs.training": "*",
        "_compat.stages": "train",
        "runs.building": "build_learner",
        "runs.output": "checkpoint_header",
        "runs.evaluating": "evaluate_only weights_to_evaluate",
    },
    "runs.transformers_detr": {
        "weights.hub": "is_plain_detr",
        "weights.sources": "read_folder=read_detr_folder",
    },
    "runs.trial": {"runs.trials": "*"},
    "runs.values": {"_compat.configs": "convert"},
    "study.compare": {"_compat.runs": "Rows"},
    "study.runner": {"_compat.runs": "run_all"},
    "study.toy": {"study.toy": "Recipe=Descent"},
    "weights.checkpoints": {"data.facts": "InputFacts"},
}

# By module, what its classes have lost; `members.py` has each. One with `=` could also be set.
MEMBERS = {
    "adapters.protocol": {"Adapter": "imagenet_weights predict predicting"},
    "adapters.classification.adapter": {
        "Classification": "imagenet_weights predict predicting stream"
    },
    "adapters.regression.adapter": {"Regression": "imagenet_weights predict predicting"},
    "adapters.regression.classifier": {"TableClassifier": "predicting"},
    "adapters.detection.augment": {"Augmentation": "__call__"},
    "adapters.detection.detected": {"Detected": "scores labels corners above best pixels"},
    "adapters.detection.feed": {"BoxFeed": "sample"},
    "adapters.task": {"TaskRecord": "predict_exported"},
    "adapters.detection.adapter": {
        "DetectionAdapter": "imagenet_weights predict stream build_backbone save_pretrained"
        " predicting best found find"
        " architecture= backbone matcher criterion spec trains_backbone"
        " mean= std= test_size= frame= tiling= levels= resizing="
    },
    "d2.trainer": {"GalTrainer": "plan="},
    "data.images.boxes": {"BoxSet": "objects"},
    "inference.backends.onnx_runtime": {"OnnxBackend": "model adapter"},
    "inference.predictor": {"Predictor": "answer"},
    "inference.prelabels": {"Prelabels": "add"},
    "inference.source": {"Source": "answer"},
    "vision.resizing": {"Resizing": "__call__"},
    "vision.tiles": {"Tiling": "find"},
    "weights.pretrained.spec": {"Spec": "resizing"},
}
