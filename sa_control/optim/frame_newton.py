from sa_control.optim.frame_ranking import FrameRanking as FrameNewton
