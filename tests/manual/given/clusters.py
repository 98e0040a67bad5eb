from toy_models import line

model = line()
