<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <ProjectionOffsetY>-2</ProjectionOffsetY>
  <Projection>
    <GantryAngle>10</GantryAngle>
    <SourceToIsocenterDistance>600</SourceToIsocenterDistance>
    <ProjectionOffsetX>3</ProjectionOffsetX>
    <InPlaneAngle>4</InPlaneAngle>
    <OutOfPlaneAngle>20</OutOfPlaneAngle>
    <Matrix>
        0.986551729734721  0.0655496436294005   -0.14972951872456                  -3
      -0.00945021546849185    0.93740357679046   0.348116686827925                   2
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>130</GantryAngle>
    <SourceToIsocenterDistance>607</SourceToIsocenterDistance>
    <ProjectionOffsetX>4</ProjectionOffsetX>
    <InPlaneAngle>5</InPlaneAngle>
    <OutOfPlaneAngle>5</OutOfPlaneAngle>
    <Matrix>
       -0.634522640577052  0.0868240888334652  -0.768012106801295                  -4
        0.122533742330967   0.992403876506104  0.0109557238932759                   2
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <SourceToIsocenterDistance>614</SourceToIsocenterDistance>
    <ProjectionOffsetX>5</ProjectionOffsetX>
    <InPlaneAngle>6</InPlaneAngle>
    <OutOfPlaneAngle>350</OutOfPlaneAngle>
    <Matrix>
       -0.239868516495646   0.102940441036437   0.965332253886402                  -5
        0.193866367155955   0.979412873099071 -0.0562694916768782                   2
                        0                   0                   0                   1
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
